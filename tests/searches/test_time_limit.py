"""One time limit for a whole search. The clock is a count of solves, so nothing here is timed."""

from types import SimpleNamespace

import numpy as np
import pytest
from reference_cases import reference_problem, unit_space

import dualsparse
from dualsparse import ConvergenceError, Problem, Sensors
from dualsparse._searches import deadline, warm_solver

pytestmark = pytest.mark.parallel
SOLVE = 1000.0  # seconds, so that the real time inside a solve never counts


@pytest.fixture
def solves(monkeypatch):
    """Those that have been made."""
    made, solve_from = [], warm_solver.solve_from

    def counted(*arguments):
        made.append(solve_from(*arguments))
        return made[-1]

    monkeypatch.setattr(warm_solver, "solve_from", counted)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(perf_counter=lambda: SOLVE * len(made)))
    return made


def test_a_path_ends_with_a_solution_that_says_so(solves):
    problem = reference_problem("A", "lumped", n=8)
    betas, limit = problem.beta_max() * np.geomspace(0.5, 0.01, 8), 2.5 * SOLVE
    found = dualsparse.path(problem, betas, time_limit=limit, raise_on_failure=False)
    assert [each.status for each in found] == ["converged"] * 3 + ["time_limit"]
    assert solves[-1].iterations == 0

    kept = []
    with pytest.raises(ConvergenceError, match="time_limit was reached"):
        kept.extend(dualsparse.path(problem, betas, time_limit=limit))
    assert [each.status for each in kept] == ["converged"] * 3


@pytest.mark.parametrize("budget", [{"share": 0.3}, {"pieces": 3}, {"total": 2.0}])
def test_a_budget_search_gives_its_best_so_far(solves, budget):
    problem = reference_problem("A", "nodal" if "total" in budget else "lumped", n=8)
    whole = dualsparse.fit_budget(problem, time_limit=1e3 * SOLVE, **budget)
    assert whole.complete and len(solves) > 3
    solves.clear()
    with pytest.warns(UserWarning, match="time_limit ended the search"):
        found = dualsparse.fit_budget(problem, refit=True, time_limit=2.5 * SOLVE, **budget)
    assert len(solves) == 3 and not found.complete and "cut short" in repr(found)
    solution, pieces = found.solution, found.solution.actuators()
    used = {"share": solution.support_share, "pieces": len(pieces)}
    used["total"] = sum(abs(piece.integral) for piece in pieces)
    assert all(0 < used[name] <= most for name, most in budget.items())
    assert found.refitted is solution and found.beta > whole.beta
    direct = dualsparse.solve(problem.replace(beta=found.beta))
    assert solution.objective == pytest.approx(direct.objective)


def test_a_total_is_kept_if_the_time_runs_out_after_its_solve(solves):
    problem = reference_problem("A", "lumped", n=8)
    with pytest.warns(UserWarning, match="time_limit ended the search"):
        found = dualsparse.fit_budget(problem, total=2.0, time_limit=0.5 * SOLVE)
    assert sum(abs(piece.integral) for piece in found.solution.actuators()) == pytest.approx(
        2, 1e-5
    )


def test_with_nothing_found_a_search_raises(solves):
    with pytest.raises(ConvergenceError) as caught:
        dualsparse.fit_budget(reference_problem("A", n=8), share=0.3, time_limit=0.5 * SOLVE)
    assert caught.value.solution.status == "time_limit"


def test_a_search_for_a_source_keeps_its_answer_if_the_refit_is_late(solves):
    points = [(a, b) for a in (0.15, 0.5, 0.85) for b in (0.15, 0.5, 0.85)]
    data = {"target": 0.0, "alpha": 1e-3, "beta": 0, "bounds": (0, None)}
    site = Problem(unit_space(8), observe_on=Sensors(points, sigma=1e-3), **data)
    site = site.replace(target=dualsparse.evaluate(site, lambda x: x[0] * x[1]).readings)
    whole, count = dualsparse.fit_noise(site), len(solves)
    solves.clear()
    with pytest.warns(UserWarning, match="time_limit ended the search"):
        found = dualsparse.fit_noise(site, refit=True, time_limit=(count - 0.5) * SOLVE)
    assert found.beta == pytest.approx(whole.beta, rel=1e-2) and not found.complete
    assert np.sum(found.refitted.misfits**2) <= 9 + 2 * np.sqrt(18)
