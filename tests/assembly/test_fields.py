"""Every kind of field means the same, on every kind of cell."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from reference_cases import PATHS, distance, facets_where, integral, interpolant, unit_space

import dualsparse

pytestmark = pytest.mark.parallel


def quadratic(x):
    return 3 * x[0] ** 2 - x[0] * x[1] - 0.5


def with_reaction(V, **data):
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx
    return dualsparse.Problem(V, operator=operator, bcs=[], **{"alpha": 1e-2, "beta": 1e-2} | data)


@pytest.mark.parametrize(
    ("cell", "on_wall"),
    [("triangle", False), ("triangle", True), ("tetrahedron", True), ("hexahedron", True)],
)
def test_targets_and_sources_are_integrated_without_a_detour(cell, on_wall):
    V = unit_space(3, 2 if cell == "triangle" else 3, cell_type=mesh.CellType[cell])
    measure = facets_where(V, lambda x: np.isclose(x[1], 1)) if on_wall else ufl.dx
    expression = quadratic(ufl.SpatialCoordinate(V.mesh))
    by_formula, by_callable, by_interpolant = (
        dualsparse.solve(with_reaction(V, target=f, source=f, observe_on=measure), tol=1e-10)
        for f in (expression, quadratic, interpolant(V, quadratic))
    )
    assert by_callable.objective == pytest.approx(by_formula.objective, rel=1e-9)
    assert by_interpolant.objective != pytest.approx(by_formula.objective, rel=1e-3)
    misfit = integral(V, (by_callable.state - expression) ** 2, measure)
    assert by_callable.tracking_error**2 == pytest.approx(misfit)


def test_functions_of_other_spaces_and_constants():
    V = unit_space(5)
    second_order = interpolant(fem.functionspace(V.mesh, ("P", 2)), quadratic)
    constants = {"beta": fem.Constant(V.mesh, 1e-2), "bounds": (fem.Constant(V.mesh, -1.0), None)}
    first = dualsparse.solve(with_reaction(V, target=second_order, **constants), tol=1e-10)
    second = dualsparse.solve(with_reaction(V, target=quadratic, bounds=(-1, np.inf)), tol=1e-10)
    assert distance(V, first.control, second.control) < 1e-8


def test_a_bound_that_jumps_holds_on_both_sides_of_the_jump():
    V = unit_space(8)
    upper = interpolant(fem.functionspace(V.mesh, ("DG", 0)), lambda x: np.where(x[0] < 0.5, 1, 3))
    solution = dualsparse.solve(with_reaction(V, target=100.0, bounds=(None, upper)))
    expected = np.where(V.tabulate_dof_coordinates()[:, 0] < 0.51, 1, 3)
    assert np.array_equal(solution.control.x.array, expected)


def test_data_are_read_once():
    V = unit_space(8)
    target = interpolant(V, quadratic)
    problem = with_reaction(V, target=target)
    before = dualsparse.solve(problem).objective
    target.x.array[:] = 0
    assert dualsparse.solve(problem).objective == pytest.approx(before)


def quarter_annulus(n):
    """Second-order quadrilaterals between the radii 1 and 2."""
    r, angle = np.meshgrid(np.linspace(1, 2, 2 * n + 1), np.linspace(0, np.pi / 2, 2 * n + 1))
    points = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    offsets = np.rint(2 * element.basix_element.points).astype(int) @ [1, 2 * n + 1]
    firsts = np.arange(len(points)).reshape(r.shape)[:-1:2, :-1:2].ravel()
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    cells = (firsts[:, None] + offsets)[mine]
    domain = mesh.create_mesh(MPI.COMM_WORLD, cells, e=ufl.Mesh(element), x=points[mine])
    return fem.functionspace(domain, ("P", 1))


@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
def test_curved_cells(discretization):
    """For a constant target the optimum is constant too, whatever the geometry."""
    problem = with_reaction(quarter_annulus(4), target=lambda x: 2, discretization=discretization)
    u = (2 - 1e-2) / (1 + 1e-2)
    objective = 3 * np.pi / 4 * ((2 - u) ** 2 / 2 + 1e-2 * u**2 / 2 + 1e-2 * u)
    for options in PATHS.values():
        solution = dualsparse.solve(problem, tol=1e-9, petsc_options=options)
        assert np.allclose(solution.control.x.array, u)
        assert solution.objective == pytest.approx(objective, rel=1e-4)


def test_sensors_follow_curved_walls():
    V = quarter_annulus(2)
    direction = np.array([np.cos(0.4), np.sin(0.4)])
    # The first is outside the polygon of the corners. The second is inside it, and off the wall.
    inside, near, outside = (dualsparse.Sensors([r * direction]) for r in (1.99, 0.99, 0.7))
    for sensor in (inside, near):
        solution = dualsparse.solve(with_reaction(V, observe_on=sensor, target=[3.0], beta=1e3))
        assert solution.objective == pytest.approx(4.5)
    with pytest.raises(dualsparse.InputError, match="sensor 0"):
        with_reaction(V, observe_on=outside, target=[3.0])


def test_operators_may_have_interior_facet_terms():
    V = unit_space(8, ghost_mode=mesh.GhostMode.shared_facet)
    y, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    a = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx
    a += 0.01 * ufl.jump(ufl.grad(y), n) * ufl.jump(ufl.grad(v), n) * ufl.dS
    problem = dualsparse.Problem(V, target=quadratic, alpha=1e-3, beta=1e-3, operator=a, bcs=[])
    solution = dualsparse.solve(problem)
    energy = ufl.replace(a, {y: solution.state, v: solution.state})
    energy = V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(energy)))
    assert energy == pytest.approx(integral(V, solution.control * solution.state))
