"""The two methods for state bounds, on meshes where their short cuts matter."""

import numpy as np
import pytest
from independent_qp import gathered
from reference_cases import PATHS, distance

import dualsparse
from dualsparse import InputError, gallery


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
def test_watched_nodes_agree_with_springs(name):
    problem = with_ceiling(name, 0.12)
    watched, springs = (dualsparse.solve(problem, method) for method in ("auto", "newton"))
    assert methods(watched) == {"subspace"} and watched.violation == 0
    assert watched.objective == pytest.approx(springs.objective, rel=1e-6)
    error = distance(problem.V, watched.control, springs.control)
    assert error <= 1e-5 * distance(problem.V, springs.control)


def test_later_solves_reuse_the_watched_nodes():
    problem = with_ceiling("plate", 0.2)
    first = dualsparse.solve(problem)
    second = dualsparse.solve(problem.replace(beta=0.98 * problem.beta), start=first)
    assert second.violation == 0 and work(second) < work(first) / 3


@pytest.mark.parallel
def test_springs_take_over_when_the_list_is_full(monkeypatch):
    expected = dualsparse.solve(with_ceiling("plate", 0.2))
    monkeypatch.setattr("dualsparse._linear.watchlist._MOST_NODES", 6)
    monkeypatch.setattr("dualsparse._methods.limited.are_few", lambda task, nodes: True)
    solution = dualsparse.solve(with_ceiling("plate", 0.2))
    assert methods(solution) == {"subspace", "newton"}
    assert solution.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize("alpha", [0, 2.5e-11])
def test_a_face_cannot_be_hotter_than_all_the_heaters(alpha):
    floor = lambda x: np.where(x[2] > 0.0449, 150.0, -np.inf)  # noqa: E731
    problem = gallery.part("plate", 0.15, alpha=alpha, state_bounds=(floor, 151.0))
    steps = []
    with pytest.raises(InputError, match="no control can meet state_bounds"):
        dualsparse.solve(problem, callback=steps.append)
    assert len(steps) < 30


@pytest.mark.parallel
def test_stiff_springs_stay_on_multigrid_in_few_iterations():
    problem = gallery.waves(80, state_bounds=(None, 0.38))
    solution = dualsparse.solve(problem, tol=1e-5, petsc_options=PATHS["multigrid"])
    assert solution.violation == 0 and solution.gap < 1e-5 * solution.objective
    assert work(solution) < 20 * solution.iterations
