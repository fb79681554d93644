"""The pure L1 problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from independent_qp import gathered
from reference_cases import (
    DESIGN_OPTIMA,
    PATHS,
    integral,
    interpolant,
    reference_problem,
    unit_space,
)

import dualsparse
from dualsparse import InputError, gallery


@pytest.mark.parallel
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("case", "KL")
def test_the_tabulated_optimum(case, path):
    objective, nodes = DESIGN_OPTIMA[case]
    with reference_problem(case, None) as problem:
        solution = dualsparse.solve(problem, tol=1e-8, petsc_options=PATHS[path])
    assert problem.discretization == "lumped"
    assert solution.objective == pytest.approx(objective, rel=2e-8)
    assert solution.gap <= 1e-8 * solution.objective and solution.error_bound == np.inf
    assert np.count_nonzero(abs(gathered(solution.control)) > 1e-3) == nodes


@pytest.mark.parametrize("method", ["sgs", "sncg", "newton", "subspace"])
def test_every_method(method):
    solution = dualsparse.solve(reference_problem("K", None), method, tol=1e-3)
    assert -1e-10 <= solution.objective - DESIGN_OPTIMA["K"][0] <= solution.gap
    assert solution.gap <= 1e-3 * solution.objective


def orders(errors, sizes):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def test_convergence_to_a_bang_off_bang_control():
    """The adjoint is 2β sin 2πx sin πy, so the control is its sign wherever it exceeds β."""
    beta, sizes, errors = 1e-2, (16, 32, 64), []
    for n in sizes:
        V = unit_space(n)
        x, dx = ufl.pi * ufl.SpatialCoordinate(V.mesh), ufl.dx(V.mesh, degree=8)
        state = ufl.sin(x[0]) * ufl.sin(x[1]) / (2 * np.pi**2)
        adjoint = 2 * beta * ufl.sin(2 * x[0]) * ufl.sin(x[1])
        control = ufl.conditional(abs(adjoint) > beta, ufl.sign(adjoint), 0.0)
        problem = dualsparse.Problem(
            V,
            target=state + 5 * np.pi**2 * adjoint,
            source=(2 * np.pi**2 * state - control) * ufl.TestFunction(V) * dx,
            alpha=0,
            beta=beta,
            bounds=(-1, 1),
        )
        solution = dualsparse.solve(problem, tol=1e-9)
        misses = abs(solution.control - control), (solution.adjoint - adjoint) ** 2
        errors.append([integral(V, miss, dx) for miss in misses])
    control_order, squared_adjoint_order = orders(errors, sizes)
    assert control_order > 0.9 and squared_adjoint_order > 3.6
    assert errors[-1][0] < 0.04
    assert np.isin(gathered(solution.control), (-1, 0, 1)).mean() > 0.99


def test_convergence_to_a_point_source():
    """The adjoint β sin πx sin πy reaches β only at the centre, which is never a node."""
    beta, sizes, errors = 1e-2, (15, 31, 63), []
    for n in sizes:
        V = unit_space(n)
        x, dx = ufl.SpatialCoordinate(V.mesh), ufl.dx(V.mesh, degree=8)
        state = -ufl.ln((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / (4 * np.pi)
        adjoint = beta * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        rim = interpolant(V, lambda x: -np.log(np.hypot(x[0] - 0.5, x[1] - 0.5)) / (2 * np.pi))
        V.mesh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
        problem = dualsparse.Problem(
            V,
            target=state + 2 * np.pi**2 * adjoint,
            bcs=[fem.dirichletbc(rim, dofs)],
            alpha=0,
            beta=beta,
        )
        solution = dualsparse.solve(problem, tol=1e-9)
        (source,) = solution.actuators()
        assert source.centroid == pytest.approx((0.5, 0.5), abs=0.01 / n)
        assert np.count_nonzero(gathered(solution.control)) <= 4
        errors.append([abs(source.integral - 1), integral(V, (solution.state - state) ** 2, dx)])
    rate_order, squared_state_order = orders(errors, sizes)
    assert rate_order > 0.95 and squared_state_order > 1.9  # first order is what theory gives
    assert errors[-1][0] < 2e-3


@pytest.mark.parallel
def test_the_zero_control():
    problem = gallery.waves(8, alpha=0)
    top = problem.beta_max()
    zero = dualsparse.solve(problem.replace(beta=1.001 * top))
    assert zero.support_share == zero.gap == 0
    assert dualsparse.solve(problem.replace(beta=0.99 * top)).support_share > 0


@pytest.mark.parametrize("discretization", ["dual", "nodal"])
def test_other_discretizations_are_refused(discretization):
    message = f"'{discretization}' cannot be combined with alpha=0"
    with pytest.raises(InputError, match=message):
        gallery.waves(4, alpha=0, discretization=discretization)
    with pytest.raises(InputError, match=message):
        gallery.waves(4, discretization=discretization).replace(alpha=0)


def test_an_offset_does_not_loosen_the_gap():
    """The target lies within 0.03 K of the uncontrolled state, at 293 K and at zero."""

    def solved(offset):
        V = unit_space(8)
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        cooled = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + y * v * ufl.ds
        source = fem.Constant(V.mesh, offset) * v * ufl.ds
        data = {"alpha": 0, "beta": 1e-6, "bounds": (0, 0.1), "bcs": [], "source": source}
        problem = dualsparse.Problem(
            V, operator=cooled, target=lambda x: offset + 0.03 * x[0], **data
        )
        return dualsparse.solve(problem, tol=1e-3)

    assert solved(293.0).objective == pytest.approx(solved(0.0).objective, rel=2e-3)
