"""The peers of benchmarks/compare.py solve the same problem as we do, and are judged rightly."""

import importlib
import sys
import time
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
compare, isolation = map(importlib.import_module, ("compare", "peers.isolation"))

# The child processes use none of MPI's threads.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.fixture(scope="module", params=[(26, 2), (8, 3)], ids=["2D", "3D"])
def solved(request):
    """Just large enough for multigrid."""
    with compare.Case(*request.param, alpha=1e-5).problem() as problem:
        yield (
            problem._handle.model.system,
            compare.timed_solve(problem, compare.REFERENCE_TOLERANCE)[0],
        )


@pytest.mark.parametrize("name", compare.PEERS)
def test_peer_reaches_our_optimum(solved, name):
    system, optimum = solved
    race = compare.Race(optimum, system.cost.M.W, (1e-3, 1e-8), cap=60)
    compare.PEERS[name](system, race)
    assert race.least_error <= 1e-8
    assert set(race.seconds) == {1e-3, 1e-8}


def test_a_late_or_wrong_control_earns_no_time():
    optimum = np.ones(3)
    race = compare.Race(optimum, optimum, (1e-3, 1e-6), cap=60)
    assert not race.is_over(optimum * (1 + 1e-4))
    assert compare.verdict([race], 1e-6, ours=4) == "ends at 1e-04"
    race.cap = 0
    assert race.is_over(optimum)
    assert set(race.seconds) == {1e-3}
    assert compare.verdict([race], 1e-6, ours=4).startswith(">")


def test_a_child_is_stopped_at_its_cap():
    assert isolation.within(0.05, lambda: time.sleep(30) or "finished") is None
