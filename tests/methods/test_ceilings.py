"""The two routes for many controls under a ceiling, on meshes where their short cuts matter."""

import numpy as np
import pytest
from independent_qp import gathered
from reference_cases import PATHS, distance

import dualsparse
from dualsparse import InputError, gallery

pytestmark = pytest.mark.usefixtures("many_controls")


def with_ceiling(name, resolution, **changes):
    problem = gallery.part(name, resolution, discretization="lumped", **changes)
    peak = gathered(dualsparse.solve(problem, tol=1e-3).state).max()
    return problem.replace(state_bounds=(None, 0.8 * peak))


def methods(solution):
    return {entry.method for entry in solution.history}


def work(solution):
    return sum(entry.linear_iterations for entry in solution.history)


@pytest.mark.parametrize(
    "name",
    [
        "plate",
        "aquifer",
        pytest.param("leak", marks=[pytest.mark.parallel, pytest.mark.three_ranks]),
    ],
)
def test_a_working_set_agrees_with_the_augmented_lagrangian(name):
    problem = with_ceiling(name, 0.12)
    reduced, full = (dualsparse.solve(problem, method) for method in ("auto", "newton"))
    assert methods(reduced) - {"subspace"} == {"working set"} and reduced.violation == 0
    assert methods(full) - {"newton"} == {"augmented Lagrangian"}
    assert reduced.objective == pytest.approx(full.objective, rel=1e-6)
    error = distance(problem.V, reduced.control, full.control)
    assert error <= 1e-5 * distance(problem.V, full.control)


def test_later_solves_reuse_the_rows():
    problem = with_ceiling("plate", 0.2)
    first = dualsparse.solve(problem)
    second = dualsparse.solve(problem.replace(beta=0.98 * problem.beta), start=first)
    assert second.violation == 0 and work(second) < work(first) / 3


@pytest.mark.parallel
def test_a_working_set_that_grows_too_large_hands_over_in_that_solve_alone(monkeypatch):
    problem = with_ceiling("plate", 0.2)
    with monkeypatch.context() as patch:
        patch.setattr("dualsparse._methods.plain_first._SURPLUS", 0.01)
        solution = dualsparse.solve(problem)
    assert methods(solution) == {"subspace", "working set", "augmented Lagrangian"}
    again = dualsparse.solve(problem)
    assert again.history[-1].method == "working set"
    assert solution.objective == pytest.approx(again.objective, rel=1e-6)


@pytest.mark.parametrize("alpha", [0, 2.5e-11])
def test_a_face_cannot_be_hotter_than_all_the_heaters(alpha):
    floor = lambda x: np.where(x[2] > 0.0449, 150.0, -np.inf)  # noqa: E731
    problem = gallery.part("plate", 0.15, alpha=alpha, state_bounds=(floor, 151.0))
    steps = []
    with pytest.raises(InputError, match="no control can meet state_bounds"):
        dualsparse.solve(problem, callback=steps.append)
    assert len(steps) < 30


@pytest.mark.parallel
def test_a_high_penalty_stays_on_multigrid_in_few_iterations():
    problem = gallery.waves(80, state_bounds=(None, 0.38))
    solution = dualsparse.solve(problem, tol=1e-5, petsc_options=PATHS["multigrid"])
    assert solution.violation == 0 and solution.gap < 1e-5 * solution.objective
    assert work(solution) < 20 * solution.iterations
