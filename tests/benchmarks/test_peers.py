"""The peers of the benchmarks solve the same problem as we do, and are judged rightly."""

import importlib
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import dualsparse

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
compare, compare_parts, contest, peers, isolation = map(
    importlib.import_module, ("compare", "compare_parts", "contest", "peers", "peers.isolation")
)

# The child processes use none of MPI's threads.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def least_error(name, model, optimum, error):
    if not peers.PEERS[name].is_installed:
        pytest.skip(f"{name} is not installed")
    race = contest.Race(optimum, model.system.cost.M.W, (1e-3, error), cap=60)
    peers.PEERS[name].run(model, race)
    assert set(race.seconds) == {1e-3, error}
    return race.least_error


@pytest.fixture(scope="module", params=[(26, 2), (8, 3)], ids=["2D", "3D"])
def solved(request):
    """Just large enough for multigrid."""
    with compare.Case(*request.param, alpha=1e-5).problem() as problem:
        yield problem._handle.model, contest.timed_solve(problem, compare.REFERENCE_TOLERANCE)[0]


@pytest.mark.parametrize("name", compare.NAMES)
def test_peer_reaches_our_optimum(solved, name):
    assert least_error(name, *solved, 1e-8) <= 1e-8


# Between them: flow, sensors, regions of cells and of facets, and one-sided and infinite bounds.
# A larger α than the part's own keeps the gradient methods quick.
@pytest.mark.parametrize(
    ("part", "resolution", "alpha"),
    [("leak", 0.2, 1e8), ("slab", 0.17, 1e-7), ("aquifer", 0.05, 1e13)],
)
def test_peers_reach_our_optimum_on_a_part(part, resolution, alpha):
    with dualsparse.gallery.part(part, resolution, alpha=alpha, discretization="lumped") as problem:
        optimum, _ = contest.timed_solve(problem, 1e-8)
        for name in set(compare_parts.entrants(part).values()) - set(peers.SENSOR_PEERS):
            assert least_error(name, problem._handle.model, optimum, 1e-6) <= 1e-6


def test_skglm_reaches_our_optimum_on_the_leak():
    with dualsparse.gallery.part("leak", 0.2, discretization="lumped") as problem:
        optimum, _ = contest.timed_solve(problem, compare_parts.REFERENCE_TOLERANCE)
        assert least_error("skglm", problem._handle.model, optimum, 1e-6) <= 1e-6


def test_a_capped_peer_runs_once_and_a_missing_one_never(monkeypatch):
    monkeypatch.setitem(peers.PEERS, "ADMM", peers.Peer("admm", needs="no_such_package"))
    rules = contest.Rules([1e-3], 1e-8, rounds=2, cap=0)
    new_problem = partial(dualsparse.gallery.waves, 6, discretization="lumped")
    outcome = contest.hold(new_problem, ["APG", "ADMM"], rules)
    assert [len(races) for races in outcome.races.values()] == [1, 0]
    verdicts = [outcome.verdict(name, 1e-3) for name in ("APG", "ADMM", "TAO")]
    assert verdicts == ["> 0 (inf)", "not installed", "–"]


def test_a_late_or_wrong_control_earns_no_time():
    optimum = np.ones(3)
    race = contest.Race(optimum, optimum, (1e-3, 1e-6), cap=60)
    outcome = contest.Outcome({1e-6: 4}, {"APG": [race]})
    assert not race.is_over(optimum * (1 + 1e-4))
    assert outcome.verdict("APG", 1e-6) == "ends at 1e-04"
    race.cap = 0
    assert race.is_over(optimum)
    assert set(race.seconds) == {1e-3}
    assert outcome.verdict("APG", 1e-6).startswith(">")


def test_a_child_is_stopped_at_its_cap():
    assert isolation.within(0.05, lambda: time.sleep(30) or "finished") is None
