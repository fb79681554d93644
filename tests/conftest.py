import gc
import importlib
import signal
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import pytest
from dolfinx import jit
from hypothesis import settings
from launch import ROOT

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=20)
settings.load_profile("seeded")
# A shell's background jobs start with Ctrl-C ignored, and the tests of signals need it.
signal.signal(signal.SIGINT, signal.default_int_handler)
# One worker may have to wait while another compiles the same form.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = 120, "seconds"


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


@pytest.fixture
def many_controls(monkeypatch):
    """Small problems take the routes of large ones."""
    monkeypatch.setattr("dualsparse._methods.reductions._MOST_WORK", 0)


@pytest.fixture(params=["few controls", "many controls"])
def each_route(request):
    if request.param == "many controls":
        request.getfixturevalue("many_controls")


@pytest.fixture(autouse=True)
def _meet_after_each_test():
    yield
    if MPI.COMM_WORLD.size > 1:
        gc.collect()
        PETSc.garbage_cleanup(MPI.COMM_WORLD)
        MPI.COMM_WORLD.Barrier()


@pytest.fixture
def iterative(monkeypatch):
    """Small problems take the linear solvers of large ones."""
    for limits in ("_FACTORIZATION_IS_FASTER", "_FACTORIZATION_IS_FASTER_IN_GENERAL"):
        monkeypatch.setattr(f"dualsparse._linear.solvers.{limits}", {2: 0, 3: 0})


@pytest.fixture(autouse=True)
def _prefer_multigrid_in_parallel(request):
    """MUMPS crawls when ranks share cores, so in parallel it runs only where a test asks for it."""
    if MPI.COMM_WORLD.size > 1 and request.path.name != "test_linear_solvers.py":
        request.getfixturevalue("iterative")


def pytest_collection_finish():
    gc.freeze()  # keeps the collection after each test quick


def pytest_runtest_logreport(report):
    # A failure on one rank would leave the others waiting.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"{report.nodeid} failed:\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def demo(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    return importlib.import_module
