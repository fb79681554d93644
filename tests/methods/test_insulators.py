"""An insulating inclusion with control inside, where a tiny control makes a large state."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reference_cases import PATHS, arguments, interpolant, unit_space

import dualsparse
from dualsparse._methods.newton import Newton


def inclusion(contrast, discretization):
    V = unit_space(30)
    k = interpolant(
        fem.functionspace(V.mesh, ("DG", 0)),
        lambda x: np.where((np.abs(x[:2] - 0.4) < 0.2).all(axis=0), contrast, 1),
    )
    operator = k * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    data = arguments("B", V) | {"operator": operator, "discretization": discretization}
    return dualsparse.Problem(V, **data)


@pytest.mark.parametrize(
    ("contrast", "discretization"),
    [(1e-3, "dual"), (1e-3, "nodal"), (1e-3, "lumped"), (1e-6, "dual"), (1e-6, "lumped")],
)
def test_it_takes_tens_of_steps(contrast, discretization):
    problem = inclusion(contrast, discretization)
    solution = dualsparse.solve(problem, tol=1e-4, petsc_options=PATHS["multigrid"])
    assert solution.iterations < 100
    assert solution.gap <= 3e-4 * solution.objective


def test_a_residual_that_is_far_too_small_does_not_end_the_solve(monkeypatch):
    problem = inclusion(1e-3, "lumped")
    best = dualsparse.solve(problem, tol=1e-8)
    honest = Newton.residual
    monkeypatch.setattr(Newton, "residual", property(lambda self: 1e-5 * honest.fget(self)))
    assert dualsparse.solve(problem, tol=1e-4).objective == pytest.approx(best.objective, rel=3e-4)
