"""Newton's method in a growing subspace: its answers, its reuse, its memory and its choice."""

import numpy as np
import pytest
import ufl
from reference_cases import OPTIMA, PATHS, distance, reference_problem, unit_space

import dualsparse
from dualsparse import gallery
from dualsparse._linear import basis
from dualsparse._linear.elliptic import BLOCK

every_discretization = pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])


def rows(problem):
    return problem._handle.workspace._solvers.basis.size


def work(solution):
    return sum(entry.linear_iterations for entry in solution.history)


def methods(solution):
    return list(dict.fromkeys(entry.method for entry in solution.history))


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["plate", "aquifer", "slab"])
def test_auto_takes_it_on_parts_and_finds_the_optimum_of_newton(name):
    problem = gallery.part(name, 0.15, discretization="lumped")
    found = dualsparse.solve(problem, tol=1e-4, petsc_options=PATHS["multigrid"])
    assert methods(found) == ["subspace"] and found.iterations <= 30
    assert rows(problem) <= found.iterations + BLOCK  # at most one step takes a block
    best = dualsparse.solve(problem, "newton", 1e-8, petsc_options=PATHS["factorization"])
    error, size = (
        distance(problem.V, found.control, best.control),
        distance(problem.V, best.control),
    )
    assert error <= 1e-4 * size
    assert found.objective == pytest.approx(best.objective, rel=1e-7)


@every_discretization
def test_the_slab_converges_at_a_tiny_alpha(discretization):
    problem = gallery.part("slab", 0.2, alpha=1e-15, discretization=discretization)
    solution = dualsparse.solve(problem, petsc_options=PATHS["multigrid"])
    assert solution.iterations < 100 and solution.gap <= 1e-9 * solution.objective


def test_related_problems_reuse_the_basis():
    problem = gallery.part("plate", 0.2, discretization="lumped")
    first = dualsparse.solve(problem, tol=1e-4)
    size = rows(problem)
    second = dualsparse.solve(problem.replace(target=140.0, beta=1.1 * problem.beta), tol=1e-4)
    assert rows(problem) <= size + 8
    assert work(second) < 0.7 * work(first)


def test_rough_rows_are_solved_again_for_a_smaller_alpha():
    problem = gallery.part("slab", 0.2, alpha=1e-6, discretization="lumped")
    options = {"petsc_options": PATHS["multigrid"], "tol": 1e-5}
    start = dualsparse.solve(problem, **options)
    warm = dualsparse.solve(problem.replace(alpha=1e-14), start=start, **options)
    cold = dualsparse.solve(
        gallery.part("slab", 0.2, alpha=1e-14, discretization="lumped"), **options
    )
    assert warm.objective == pytest.approx(cold.objective, rel=1e-8)


def test_the_basis_of_sensors_ends_at_their_number():
    points = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    sensors = dualsparse.Sensors(np.r_[points, points[:2] + 1e-3, points[:1]])
    problem = reference_problem("B", "lumped", observe_on=sensors, target=np.sin(np.arange(15)))
    found = dualsparse.solve(problem, tol=1e-7, petsc_options=PATHS["multigrid"])
    assert methods(found) == ["subspace"] and rows(problem) <= 14
    best = dualsparse.solve(problem, "newton", 1e-9, petsc_options=PATHS["factorization"])
    assert found.objective == pytest.approx(best.objective, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_a_full_basis_is_compressed_and_auto_then_turns_to_newton(monkeypatch):
    monkeypatch.setattr(basis, "_MOST_VECTORS", 6)
    for method, used in ("subspace", ["subspace"]), ("auto", ["subspace", "newton"]):
        problem = reference_problem("I", "lumped")
        solution = dualsparse.solve(problem, method, 1e-7, petsc_options=PATHS["multigrid"])
        assert methods(solution) == used and rows(problem) <= 6
        assert solution.objective == pytest.approx(OPTIMA["I", "lumped"][0], rel=1e-7)


@pytest.mark.parallel
def test_it_resumes_from_a_checkpoint_without_its_basis(shared_path):
    options = {"checkpoint": shared_path / "run", "petsc_options": PATHS["multigrid"]}
    stopped = dualsparse.solve(
        gallery.part("slab", 0.15), max_iterations=8, raise_on_failure=False, **options
    )
    resumed = dualsparse.solve(gallery.part("slab", 0.15), **options)
    assert resumed.history[:8] == stopped.history and methods(resumed) == ["subspace"]
    assert resumed.objective == pytest.approx(
        dualsparse.solve(gallery.part("slab", 0.15)).objective
    )


@pytest.mark.parallel
def test_a_schedule_in_a_flow_takes_more_poles_and_agrees_with_the_full_problem():
    V = unit_space(12)
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    times = np.linspace(0, 1, 25) ** 1.3
    problem = dualsparse.TransientProblem(
        V,
        times=2 * times,
        operator=(0.03 * ufl.dot(ufl.grad(y), ufl.grad(v)) + y.dx(0) * v) * ufl.dx + y * v * ufl.ds,
        bcs=[],
        control_on=dualsparse.Candidates({"near": (0.6, 0.4), "far": (0.1, 0.6)}),
        observe_on=dualsparse.Sensors([(0.9, 0.5)]),
        target=1 + np.sin(12 * times[1:, None]),
        alpha=1e-3,
        beta=1e-3,
        bounds=(0, 3),
    )
    reduced, full = (dualsparse.solve(problem, method) for method in ("auto", "subspace"))
    assert {entry.method for entry in reduced.history} == {"working set"}
    assert reduced.iterations <= 6
    for name, levels in full.levels.items():
        assert reduced.levels[name] == pytest.approx(levels, abs=1e-5)


@pytest.mark.parallel
def test_a_thin_part_gains_its_rows_in_blocks():
    problem = gallery.part("board", 0.35, discretization="lumped")
    found = dualsparse.solve(problem, tol=1e-4)
    assert methods(found) == ["subspace"] and rows(problem) > 1.5 * found.iterations
    best = dualsparse.solve(problem, "newton", 1e-8, petsc_options=PATHS["factorization"])
    size = distance(problem.V, best.control)
    assert distance(problem.V, found.control, best.control) <= 1e-4 * size


@pytest.mark.parallel
def test_more_sensors_than_the_basis_has_room_for(monkeypatch):
    def leak():
        problem = gallery.part("leak", 0.2, discretization="lumped")
        return problem.replace(alpha=problem.alpha * 100)

    best = dualsparse.solve(leak(), "newton", 1e-8, petsc_options=PATHS["factorization"])
    monkeypatch.setattr(basis, "_MOST_VECTORS", 24)
    found = dualsparse.solve(leak(), "subspace", 1e-4, max_iterations=300, raise_on_failure=False)
    assert found.objective == pytest.approx(best.objective, rel=1e-3)  # it is slow, but gets on
