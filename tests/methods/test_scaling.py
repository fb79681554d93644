"""Iteration counts as the mesh is refined and as alpha falls."""

import numpy as np
import pytest
import ufl
from reference_cases import PATHS, arguments, cells_where, reference_problem, unit_space

import dualsparse


@pytest.mark.parametrize(
    ("case", "n", "most"),
    [*(("B", n, 100) for n in (32, 128, 512)), *(("C", n, 120) for n in (16, 32, 64))],
)
def test_sgs_is_mesh_independent(case, n, most):
    with reference_problem(case, n=n) as problem:
        assert dualsparse.solve(problem, "sgs").iterations <= most


@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
@pytest.mark.parametrize("bounds", [(-30, 30), None])
def test_auto_converges_for_every_alpha(bounds, discretization):
    with reference_problem("A", discretization, n=128, bounds=bounds) as problem:
        solutions = [dualsparse.solve(problem.replace(alpha=a)) for a in (1e-2, 1e-5, 1e-7, 1e-9)]
    assert all(solution.iterations < 100 for solution in solutions)
    assert (np.diff([solution.objective for solution in solutions]) < 0).all()


def test_newton_from_a_cold_start_at_tiny_alpha():
    with reference_problem("A", "nodal", n=128, alpha=1e-9) as problem:
        assert dualsparse.solve(problem, "newton").iterations < 50


@pytest.mark.parametrize("kind", ["subdomain", "boundary", "observation", "convection"])
def test_multigrid_work_hardly_grows_beyond_the_model_problem(kind):
    def work(n):
        V = unit_space(n, 3)
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        diffusion, half = ufl.inner(ufl.grad(y), ufl.grad(v)), cells_where(V, lambda x: x[0] > 0.49)
        wall = {"alpha": 1e-3, "beta": 2e-3, "bounds": (-5, 5), "control_on": ufl.ds, "bcs": []}
        changes = {
            "subdomain": {"control_on": half},
            "boundary": wall | {"operator": (diffusion + y * v) * ufl.dx},
            "observation": {"observe_on": half},
            "convection": {"operator": (diffusion + 24 * y.dx(0) * v) * ufl.dx},
        }
        with dualsparse.Problem(V, **arguments("C", V) | changes[kind]) as problem:
            history = dualsparse.solve(problem, "sgs", petsc_options=PATHS["multigrid"]).history
        return np.array([len(history), sum(entry.linear_iterations for entry in history)])

    assert (work(24) / work(12) < [1.5, 2]).all()


@pytest.mark.parametrize(("case", "n"), [("A", 8), ("A", 16), ("C", 8)])
def test_newton_on_multigrid_copes_with_a_coarse_mesh_at_tiny_alpha(case, n):
    problem = reference_problem(case, n=n, alpha=1e-9)
    first, second = (
        dualsparse.solve(problem, "newton", max_iterations=150, petsc_options=options).objective
        for options in PATHS.values()
    )
    assert first == pytest.approx(second, rel=1e-6)
