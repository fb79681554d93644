"""What a solution says of its control: the support, the actuators and the expression."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reference_cases import distance, integral, interpolant, largest, unit_space, wave

import dualsparse
from dualsparse._dolfinx import interpolation_points
from dualsparse._parts import PARTS as ALL_PARTS

PARTS = {"plate": 0.2, "board": 0.25, "aquifer": 0.1, "leak": 0.2, "slab": 0.2, "laminate": 0.1}
every_discretization = pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
every_part = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.parallel] * (n == "slab")) for n in PARTS]
)


@cache
def part(name, discretization):
    changes = {"discretization": discretization}
    if name == "leak":  # so coarse a mesh needs streamline diffusion
        V = ALL_PARTS[name].space(PARTS[name], MPI.COMM_WORLD)
        data, y, v = ALL_PARTS[name].arguments(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        data["operator"] += 0.3 * y.dx(0) * v.dx(0) * ufl.dx
        return dualsparse.Problem(V, **data | changes)
    return dualsparse.gallery.part(name, PARTS[name], **changes)


def nodal_integral(solution, values):
    layout = solution._answer.layout
    return layout.nodes.comm.allreduce(layout.weights @ values[: layout.nodes.owned])


def assert_reports_match_the_control(solution, cut_off=1e-6):
    total = nodal_integral(solution, solution.control.x.array)
    scale = nodal_integral(solution, abs(solution.control.x.array))
    listed = sum(actuator.integral for actuator in solution.actuators())
    for found in (nodal_integral(solution, solution.sparse_control.x.array), listed):
        assert abs(found - total) <= cut_off * scale
    assert 0 < solution.support_share < 0.8


@every_discretization
@every_part
def test_the_sparse_control_and_the_actuators_keep_the_integral(name, discretization):
    solution = dualsparse.solve(part(name, discretization), tol=1e-3)
    meets_dirichlet_nodes = (name, discretization) == ("laminate", "dual")
    assert_reports_match_the_control(solution, 1e-2 if meets_dirichlet_nodes else 1e-6)


@every_discretization
@every_part
def test_a_loose_budget_holds_when_solved_tightly_and_the_refit_is_no_worse(name, discretization):
    problem, share = part(name, discretization), 0.005 if name == "leak" else 0.05
    found = dualsparse.fit_budget(problem, share=share, refit=True, tol=1e-3)
    tight = dualsparse.solve(problem.replace(beta=found.beta), tol=1e-7)
    assert 0 < tight.support_share == found.solution.support_share <= share
    assert found.refitted.tracking_error <= found.solution.tracking_error
    assert found.refitted.support_share <= share


@cache
def tiny_alpha(discretization):
    V = unit_space(50)
    target = interpolant(V, lambda x: wave(2, x[0]) * wave(2, x[1]))
    data = {"alpha": 1e-10, "beta": 5e-5, "discretization": discretization}
    problem = dualsparse.Problem(V, target=target, **data)
    return problem, dualsparse.solve(problem, tol=1e-3)


def test_a_loose_solve_at_tiny_alpha_reports_its_own_control():
    problem, solution = tiny_alpha("lumped")
    assert np.array_equal(solution.sparse_control.x.array, solution.control.x.array)
    listed = sum(abs(actuator.integral) for actuator in solution.actuators())
    assert listed == pytest.approx(dualsparse.norms.nodal_l1(solution.control))

    V = problem.V
    tight = dualsparse.solve(problem, tol=1e-7, start=solution)
    expression = fem.Expression(solution.control_expression, interpolation_points(V))
    assert distance(V, interpolant(V, expression), tight.control) <= 1e-2 * distance(
        V, tight.control
    )


@pytest.mark.parametrize("method", ["newton", "subspace"])
@every_discretization
def test_a_solve_that_stops_on_its_way_down_in_alpha_reports_its_support(discretization, method):
    problem = part("slab", discretization).replace(alpha=1e-15)
    early = dualsparse.solve(problem, method, max_iterations=6, raise_on_failure=False)
    assert not early.converged
    assert_reports_match_the_control(early)
    if discretization == "lumped":
        V = problem.V
        expression = fem.Expression(early.control_expression, interpolation_points(V))
        difference = abs(interpolant(V, expression).x.array - early.control.x.array)
        assert nodal_integral(early, difference) <= 1e-6 * largest(early.control) * 0.01


def test_the_dual_sparse_control_is_the_quasi_interpolant():
    problem = dualsparse.gallery.waves(24, bounds=None)
    solution, V = dualsparse.solve(problem, tol=1e-8), problem.V
    means = dualsparse.norms.quasi_interpolate(V, solution.control).x.array
    inner = solution.adjoint.x.array != 0
    assert solution.sparse_control.x.array[inner] == pytest.approx(means[inner], abs=1e-6)
    assert integral(V, solution.sparse_control, ufl.dx) != 0 and solution.support_share < 0.4
