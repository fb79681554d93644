"""PETSc log events, which `-log_view` lists, and the number of BLAS threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from petsc4py import PETSc

from threadpoolctl import ThreadpoolController

# Registered at import, so that every rank numbers them alike.
_EVENTS = {
    name: PETSc.Log.Event(f"DS{name}")
    for name in (
        "Assemble",
        "Solve",
        "Iteration",
        "LinearSetUp",
        "CoupledSolve",
        "MassSolve",
        "ControlLaw",
        "PDESolve",
        "StateSolve",
        "Certificate",
    )
}
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def event(name: str) -> Iterator[None]:
    """Log a block, or a decorated function, as the event `DS<name>`."""
    with _EVENTS[name]:
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS threads off the other ranks' cores, unless the user has set their number."""
    chosen = any(name in os.environ for name in _THREAD_SETTINGS)
    with _thread_pools().limit(limits=None if chosen else 1, user_api="blas"):
        yield
