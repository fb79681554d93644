"""The objective and the gap of each iteration."""

import limit_cases
import nonlinear_cases
import pytest
from reference_cases import DESIGN_OPTIMA, OPTIMA, reference_problem
from series_cases import SERIES_OPTIMA, series_problem

import dualsparse
from dualsparse import solve

pytestmark = pytest.mark.parallel


def require_brackets(solution, optimum):
    """Each iterate is feasible, so it lies above the optimum, and by no more than its gap."""
    assert len(solution.history) > 1
    for entry in solution.history:
        assert entry.objective - entry.gap <= optimum * (1 + 1e-8) <= entry.objective * (1 + 2e-8)
    last = solution.history[-1]
    assert (last.objective, last.gap) == (solution.objective, solution.gap)
    assert last.gap < 1e-3 * solution.history[0].gap


@pytest.mark.parametrize(
    ("case", "discretization", "method"),
    [
        ("A", "dual", "sgs"),
        ("A", "dual", "sncg"),
        ("A", "nodal", "newton"),
        ("G", "lumped", "auto"),
        ("I", "dual", "subspace"),
    ],
)
def test_each_gap_brackets_the_optimum(case, discretization, method):
    traced = solve(reference_problem(case, discretization), method, trace=True)
    require_brackets(traced, OPTIMA[case, discretization][0])

    plain = solve(reference_problem(case, discretization), method)
    assert {(entry.objective, entry.gap) for entry in plain.history} == {(None, None)}
    residuals = [[entry.residual for entry in x.history] for x in (plain, traced)]
    assert residuals[1] == pytest.approx(residuals[0], rel=1e-3)


def test_with_no_alpha_and_in_time():
    require_brackets(solve(reference_problem("K", None), trace=True), DESIGN_OPTIMA["K"][0])
    require_brackets(solve(series_problem("Q"), trace=True), SERIES_OPTIMA["Q"][0])


def test_an_entry_is_what_stopping_there_gives():
    seen = []
    traced = solve(reference_problem("A"), "sgs", trace=True, callback=seen.append)
    assert [x.gap for x in seen] == [x.gap for x in traced.history]
    early = solve(reference_problem("A"), "sgs", max_iterations=3, raise_on_failure=False)
    assert traced.history[2].objective == pytest.approx(early.objective, rel=1e-9)
    assert traced.history[2].gap == pytest.approx(early.gap, rel=1e-3)


def test_with_limits_and_a_nonlinear_state():
    kind, data = limit_cases.balanced()
    limited = solve(kind(**data), trace=True)
    nonlinear = nonlinear_cases.solved(nonlinear_cases.radiant(), trace=True)
    optima = limit_cases.LIMIT_OPTIMA["balanced"], nonlinear_cases.OPTIMA["radiant"][0]
    for solution, optimum in zip((limited, nonlinear), optima, strict=True):
        assert solution.history[-1].objective == pytest.approx(optimum, rel=2e-6)
        assert all(entry.gap >= 0 for entry in solution.history)


def test_a_checkpoint_keeps_the_trace(shared_path):
    problem, file = reference_problem("A"), shared_path / "run.dsp"
    solve(problem, "sgs", checkpoint=file, max_iterations=2, raise_on_failure=False)
    done = solve(problem, "sgs", checkpoint=file, trace=True)
    assert [x.gap is None for x in done.history[:4]] == [True, True, False, False]
    assert dualsparse.load(file, problem).history == done.history
