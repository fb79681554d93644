"""`choose`, as a user meets it."""

import re
import signal
from functools import cache
from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from limit_cases import rectangle

import dualsparse
from dualsparse import Candidates, Constraint, ConvergenceError, InfeasibleError, InputError, choose
from dualsparse._linear import state_basis
from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._subsets.ranking import Ranking

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


@cache
def sheet(side=4):
    """Spots on a sheet at 295 K. It is symmetric, so several sets are the best."""
    V, y, v, _ = rectangle(0.32, 0.32, 12, 12)
    spots = {
        f"{i}{j}": tuple(0.32 * (np.add((i, j), 0.5)) / side) for i, j in np.ndindex(side, side)
    }
    operator = (1.92 * ufl.dot(ufl.grad(y), ufl.grad(v)) + 40 * y * v) * ufl.dx
    data = {"bounds": (0, 200), "target": 423.0, "alpha": 0, "beta": 0, "source": 40 * 295.0}
    return dualsparse.Problem(V, operator=operator, bcs=[], control_on=Candidates(spots), **data)


def on(problem, names):
    upper = {name: 200 * (name in names) for name in problem.sizes}
    return dualsparse.solve(problem.replace(bounds=(0, upper)))


def warm():
    """The sheet loses 40 × 0.32² W/K, so this takes 410 W, which is more than two spots have."""
    mean = Constraint(state=ufl.TestFunction(sheet().V) / 0.32**2 * ufl.dx, lower=395.0)
    return sheet().replace(constraints={"mean": mean})


@pytest.mark.three_ranks
def test_every_rank_has_the_same_choice():
    best = choose(sheet(), 4, alternatives=2)
    assert best.proved and len(best.names) == 4 and best.solution.converged
    assert len({repr(each) for each in COMM.allgather(repr(best))}) == 1
    assert {name for name, level in best.solution.levels.items() if level} == set(best.names)
    for names, objective in [(best.names, best.lower_bound), *best.alternatives]:
        assert on(sheet(), names).objective == pytest.approx(objective, rel=1e-5)
    assert re.fullmatch(
        rf"Choice of 4, proved the best\n  objective .* {', '.join(best.names)}"
        r"(\n  alternative .*){2}\n  lower bound +[\d.]+",
        repr(best),
    )


def test_more_places_than_candidates_give_the_plain_optimum():
    best = choose(sheet(), 99)
    assert best.proved
    assert best.solution.objective == pytest.approx(dualsparse.solve(sheet()).objective, rel=1e-5)


def test_no_candidate_is_taken_that_is_not_worth_its_price():
    best = choose(sheet().replace(beta=2 * sheet().beta_max()), 3)
    assert best.proved and best.names == () and not best.solution.actuators()


@pytest.mark.three_ranks
def test_the_fewest_and_too_few():
    least_effort = choose(warm().replace(target=None, beta=1.0))
    assert least_effort.proved and len(least_effort.names) == 3
    assert least_effort.solution.objective == pytest.approx(40 * 0.32**2 * 100, rel=1e-6)
    with pytest.raises(
        InfeasibleError, match=r"no set of 2 .* The fewest that can is 3, such as '"
    ):
        choose(warm(), 2)
    with pytest.raises(InfeasibleError, match=r"no set of candidates at least 0\.3 apart can"):
        choose(warm(), spacing=0.3)
    with pytest.raises(InfeasibleError, match="state_bounds together with the constraint 'mean'"):
        choose(warm().replace(state_bounds=(None, 390.0)), 5)


def test_a_candidate_that_its_bounds_keep_on_counts():
    problem = sheet().replace(bounds=({n: 5.0 * (n in ("00", "01")) for n in sheet().sizes}, 200))
    assert {"00", "01"} < set(names := choose(problem, 3).names) and len(names) == 3
    with pytest.raises(InfeasibleError, match="'00', '01', whose bounds exclude zero"):
        choose(problem, 1)


def test_a_spacing_equal_to_the_pitch_allows_neighbours():
    assert len(choose(sheet(), 16, spacing=0.08).names) == 16
    names = choose(sheet(), 5, spacing=0.081).names
    assert all(abs(int(a) - int(b)) not in (1, 10) for a, b in combinations(names, 2))


def test_a_spacing_in_other_units_is_pointed_out():
    with pytest.warns(UserWarning, match="spacing=80 allows only one .* more than 0.339 apart"):
        assert len(choose(sheet(), 5, spacing=80).names) == 1


@pytest.mark.parametrize("limit", [{"time_limit": 1e-9}, {"max_nodes": 1}])
def test_a_limit_still_gives_a_set(limit):
    best, first = choose(sheet(5), 6), choose(sheet(5), 6, **limit)
    assert best.proved and not first.proved and "not proved" in repr(first)
    assert len(first.names) == 6 and first.solution.converged
    assert 0 < first.lower_bound < best.solution.objective <= first.solution.objective * (1 + 1e-6)


def interrupt(monkeypatch, owner, name, call, rank):
    """Counts the calls, at one of which that rank gets a Ctrl-C. It is seen after every node."""
    monkeypatch.setattr("dualsparse._searches.search_monitor._SIGNAL_SECONDS", 0)
    calls, original = [], getattr(owner, name)

    def counted(*arguments, **options):
        calls.append(None)
        if len(calls) == call and COMM.rank == rank:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


def test_a_signal_gives_the_best_set_so_far(monkeypatch):
    handler, least = signal.getsignal(signal.SIGINT), choose(sheet(5), 6).solution.objective
    calls = interrupt(monkeypatch, Ranking, "relaxed", 40, rank=0)
    best = choose(sheet(5), 6)
    assert len(calls) <= 41 and not best.proved and best.solution.converged
    assert 0 < best.lower_bound < least <= best.solution.objective * (1 + 1e-6)
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_signal_before_the_first_set_is_not_lost(monkeypatch):
    interrupt(monkeypatch, state_basis.StateBasis, "stages", 1, rank=COMM.size - 1)
    with pytest.raises(KeyboardInterrupt) as raised:
        choose(sheet(), 3)
    assert isinstance(raised.value.__context__, ConvergenceError)


def test_progress_shows_the_best_and_the_bound_closing_in(capsys):
    best = choose(sheet(5), 6, progress=True)
    lines = re.findall(r"choose 6 +nodes +\d+ +best (\S+) +bound (\S+) ", capsys.readouterr().out)
    if COMM.rank:
        assert not lines
        return
    values, bounds = np.array(lines, dtype=float).T
    assert len(lines) > 2 and (np.diff(values) <= 0).all() and (np.diff(bounds) >= 0).all()
    assert bounds[0] < bounds[-1] == pytest.approx(best.solution.objective, rel=1e-5)


def test_the_solves_do_not_grow_with_the_search(monkeypatch):
    solves = interrupt(monkeypatch, EllipticSolver, "solve", None, rank=0)
    blocks = interrupt(monkeypatch, EllipticSolver, "solve_each", None, rank=0)
    nodes = interrupt(monkeypatch, Ranking, "relaxed", None, rank=0)
    problem = sheet.__wrapped__(5)
    choose(problem, 6)
    first = len(solves)
    assert len(blocks) == 1 and first < 15 and (COMM.rank or len(nodes) > 100)
    choose(problem.replace(target=400.0, state_bounds=(None, 430.0)), 5)
    assert len(blocks) == 1 and len(solves) - first < 15


def test_a_budget_warns_if_its_choice_is_not_proved(monkeypatch):
    monkeypatch.setattr("dualsparse._searches.budget._CHOICE_SECONDS", 0)
    with pytest.warns(UserWarning, match="not proved the best"):
        assert len(dualsparse.fit_budget(sheet(5), pieces=6).solution.actuators()) == 6


def test_a_budget_keeps_a_floor_or_says_what_would():
    found = dualsparse.fit_budget(warm(), pieces=3, total=420.0, refit=True)
    for solution in found.solution, found.refitted:
        assert len(solution.actuators()) == 3 and sum(solution.levels.values()) <= 420
        assert solution.constraints["mean"].value >= 395 - 1e-4
    with pytest.raises(InfeasibleError, match=r"no beta meets the budget .* fewest that can is 3"):
        dualsparse.fit_budget(warm(), pieces=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a count"),
        ({"count": 0}, "count must be a positive integer"),
        ({"count": 2.0}, "count must be a positive integer"),
        ({"count": True}, "count must be a positive integer"),
        ({"count": 2, "spacing": -1}, "spacing"),
        ({"count": 2, "spacing": float("nan")}, "spacing"),
        ({"count": 2, "alternatives": -1}, "alternatives must be a non-negative integer"),
        ({"count": 2, "max_nodes": 0}, "max_nodes must be a positive integer"),
        ({"count": 2, "time_limit": -1}, "time_limit"),
        ({"count": 2, "tol": 0}, "tol"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        choose(sheet(), **arguments)


def test_a_free_field_is_sent_to_fit_budget():
    with pytest.raises(InputError, match="use fit_budget"):
        choose(dualsparse.gallery.waves(4), 2)
