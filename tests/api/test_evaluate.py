"""Controls of the user's own, and what a solution tells."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from general_cases import shaped
from independent_qp import gathered
from reference_cases import OPTIMA, distance, reference_problem, unit_space

import dualsparse


@pytest.mark.parametrize(
    "discretization", [pytest.param("dual", marks=pytest.mark.parallel), "nodal", "lumped"]
)
def test_the_gap_bounds_how_much_better_the_optimum_is(discretization):
    problem, best = reference_problem("A", discretization), OPTIMA["A", discretization][0]
    solution = dualsparse.solve(problem, tol=1e-9)
    same = dualsparse.evaluate(problem, solution.control)
    assert same.objective == pytest.approx(best, rel=1e-7) and same.gap < 1e-6 * best
    assert (gathered(same.control) == gathered(solution.control)).all()
    half = solution.control.copy()
    half.x.array[:] /= 2
    for control in (0, 30, half, lambda x: 20 * np.sin(9 * x[0])):
        own = dualsparse.evaluate(problem, control)
        assert 0 < own.objective - best <= own.gap <= own.objective
    assert own.status == "evaluated" and repr(own).startswith("Solution: evaluated")
    assert dualsparse.solve(problem, start=own).objective == pytest.approx(best, rel=1e-7)


def test_the_state_of_a_known_control(tmp_path):
    def hill(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    problem = reference_problem("A", target=0.0)
    own = dualsparse.evaluate(problem, lambda x: 2 * np.pi**2 * hill(x))
    assert own.rms_error == pytest.approx(0.5, rel=5e-3)
    assert own.linear_solver in ("multigrid", "factorization")
    assert own.readings is None and own.levels == {}
    own.save(tmp_path / "own.dsp")
    assert dualsparse.load(tmp_path / "own.dsp", problem).status == "evaluated"


@pytest.mark.parallel
def test_a_control_outside_its_bounds_is_refused():
    problem = reference_problem("A", n=8)
    with pytest.raises(dualsparse.InputError, match=r"control is 31.0 at .* \(-30.0, 30.0\)"):
        dualsparse.evaluate(problem, lambda x: 31.0 * (x[0] + x[1] > 1.7))
    with pytest.raises(dualsparse.InputError, match="control must be"):
        dualsparse.evaluate(problem, {"pad": 1.0})


@pytest.mark.parallel
def test_one_rank_can_print_the_summary():
    problem = reference_problem("A", n=16)
    solution = dualsparse.solve(problem, tol=1e-3)
    summary = MPI.COMM_WORLD.bcast(repr(solution) if MPI.COMM_WORLD.rank == 0 else None)
    assert f"actuators    {len(solution.actuators())}\n" in summary
    relative = float(summary.split("error bound")[1].split()[0])
    expected = solution.error_bound / distance(problem.V, solution.control)
    assert relative == pytest.approx(expected, rel=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "method", "tol"),
    [
        ({}, "auto", 1e-6),
        ({"alpha": 1e-3}, "sgs", 1e-2),
        ({"bounds": None}, "newton", 1e-4),
        ({"bounds": (0, 30)}, "auto", 1e-6),
    ],
)
def test_an_optimum_has_the_same_actuators_when_it_is_evaluated(changes, method, tol):
    problem = dualsparse.gallery.waves(24, **changes)
    solved = dualsparse.solve(problem, method, tol)
    for other in (problem, problem.replace(target=0.3, beta=5e-3)):
        evaluated = dualsparse.evaluate(other, solved.control)
        assert evaluated.support_share == pytest.approx(solved.support_share)
        integrals = [[a.integral for a in each.actuators()] for each in (evaluated, solved)]
        assert integrals[0] == pytest.approx(integrals[1])


@pytest.mark.parametrize(
    "control",
    [
        20.0,
        lambda x: 5.0 * (np.hypot(x[0] - 0.4, x[1] - 0.5) < 0.2),
        lambda x: np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) / 0.005),
        lambda x: np.sin(2 * np.pi * x[0]),
    ],
)
def test_a_control_made_by_hand_is_its_own_sparse_control(control):
    evaluated = dualsparse.evaluate(dualsparse.gallery.waves(24), control)
    assert np.array_equal(evaluated.sparse_control.x.array, evaluated.control.x.array)


@pytest.mark.parallel
def test_the_summary_says_what_is_known_of_the_limits():
    """The state equals the control, so the objective is ½(u − 500)²."""
    V, supply = unit_space(4), {"supply": dualsparse.Constraint(effort=1.0, upper=300)}
    heater = dualsparse.Candidates({"all": ufl.dx})
    problem = shaped(V, lambda x: 1.0, target=500, alpha=0, control_on=heater, constraints=supply)
    at_limit = repr(dualsparse.evaluate(problem, 300))
    assert "300, within its limits" in at_limit and "residual" not in at_limit
    assert "404; breaks its limit by 104\n" in repr(dualsparse.evaluate(problem, 404))
    for side, bounds in {"ceiling": (None, 250), "floor": (750, None)}.items():
        limited = dualsparse.solve(problem.replace(constraints=None, state_bounds=bounds))
        assert f"{side:<12} binds at the price 250\n" in repr(limited)
