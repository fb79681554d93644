"""Seeded random problems on unstructured meshes, against scikit-fem and Clarabel."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sparse
import skfem
import ufl
from dolfinx import fem, mesh
from independent_qp import gathered, input_order, laplace, mass, optimum, scattered, unstructured
from reference_cases import PATHS, facets_where
from skfem.helpers import dot, grad

import dualsparse

spaces = cache(unstructured)
every_discretization = pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
USUAL_PATHS = list(PATHS) if MPI.COMM_WORLD.size == 1 else ["multigrid"]
SIZES = {"triangle": 14, "tetrahedron": 5, "quadrilateral": 12, "hexahedron": 5}


def random_field(basis, seed):
    """A few random waves and some noise."""
    rng = np.random.default_rng(seed)
    x = basis.mesh.p
    waves = np.sin(rng.normal(0, 4, (4, len(x))) @ x + rng.uniform(0, 6, (4, 1)))
    return rng.normal(size=4) @ waves + rng.normal(0, 0.1, basis.N)


def check(problem, expected, methods=("auto",), paths=USUAL_PATHS):
    for path in paths:
        for method in methods:
            solution = dualsparse.solve(problem, method, 1e-8, petsc_options=PATHS[path])
            expected.assert_matches(solution)
    assert 0 < solution.support_share < 1
    return solution


def cells(*names):
    """Only the first of these runs in parallel too."""
    first = pytest.param(names[0], marks=pytest.mark.parallel)
    return pytest.mark.parametrize("cell", [first, *names[1:]])


@every_discretization
@cells("hexahedron", "triangle", "tetrahedron", "quadrilateral")
def test_random_data(cell, discretization):
    V, basis = spaces(cell, SIZES[cell], 1)
    target, source = random_field(basis, 2), random_field(basis, 3)
    data = {"alpha": 1e-3, "beta": 4e-3, "bounds": (-8, 12), "discretization": discretization}
    # On distorted cells the Laplacian has no exact quadrature rule; both use the same Gauss rule.
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=6)
    problem = dualsparse.Problem(
        V, target=scattered(V, target), source=scattered(V, source), operator=operator, **data
    )
    expected = optimum(basis, target=target, load=mass.assemble(basis) @ source, **data)
    check(problem, expected, ["sgs", "newton"], ["multigrid"])
    check(problem, expected, ["newton"], ["factorization"])


@every_discretization
@pytest.mark.parametrize(
    "bounds", [pytest.param((0, np.inf), marks=pytest.mark.parallel), (-np.inf, 0), (-np.inf, 5)]
)
def test_one_sided_bounds(bounds, discretization):
    V, basis = spaces("triangle", 14, 1)
    target = random_field(basis, 2) * np.cos(np.pi * basis.mesh.p[0])
    data = {"alpha": 3e-4, "beta": 2e-3, "bounds": bounds, "discretization": discretization}
    problem = dualsparse.Problem(V, target=scattered(V, target), **data)
    expected = optimum(basis, target=target, **data)
    check(problem, expected, ["sgs", "sncg", "newton", "auto"], ["multigrid"])


@pytest.mark.parametrize("bounds", [(-30, 0.6), (-0.5, 20)])
def test_lopsided_bounds_at_small_alpha(bounds):
    """Here some nodes have u at a bound and Mu = 0 at once."""
    V, basis = spaces("triangle", 14, 1)
    target = random_field(basis, 2) / 10
    data = {"alpha": 1e-6, "beta": 3e-4, "bounds": bounds, "discretization": "dual"}
    problem = dualsparse.Problem(V, target=scattered(V, target), **data)
    check(problem, optimum(basis, target=target, **data), ["newton"])


@pytest.mark.parallel
@every_discretization
def test_varying_beta_and_bounds_that_exclude_zero(discretization):
    V, basis = spaces("triangle", 14, 1)
    x, target = basis.mesh.p, random_field(basis, 2)
    lower, upper, beta = 10 * x[0] - 7, 4 + 6 * x[1], 8e-3 * x[1]
    data = {"alpha": 1e-3, "discretization": discretization}
    problem = dualsparse.Problem(
        V,
        target=scattered(V, target),
        beta=lambda x: 8e-3 * x[1],
        bounds=(10 * ufl.SpatialCoordinate(V.mesh)[0] - 7, scattered(V, upper)),
        **data,
    )
    expected = optimum(basis, target=target, beta=beta, bounds=(lower, upper), **data)
    control = gathered(check(problem, expected).control)
    assert (control >= lower - 1e-14).all() and (control <= upper).all()
    assert problem.beta_max() == np.inf


@every_discretization
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_positive_lower_bound(cell, discretization):
    V, basis = spaces(cell, SIZES[cell], 1)
    target = np.abs(random_field(basis, 2))
    data = {"alpha": 1e-3, "beta": 1e-2, "bounds": (2, 15), "discretization": discretization}
    problem = dualsparse.Problem(V, target=scattered(V, target), **data)
    expected = optimum(basis, target=target, **data)
    for method in ("sgs", "newton"):
        solution = dualsparse.solve(problem, method, 1e-8)
        expected.assert_matches(solution)
        assert gathered(solution.control).min() == 2


@every_discretization
@cells("tetrahedron", "triangle")
def test_lifted_values_on_part_of_the_boundary_with_tensor_diffusion_and_flow(cell, discretization):
    V, basis = spaces(cell, SIZES[cell], 1)
    x, target, lift = basis.mesh.p, random_field(basis, 2), random_field(basis, 4)
    rng = np.random.default_rng(5)
    root, wind = np.eye(len(x)) + rng.uniform(-0.3, 0.3, (len(x),) * 2), rng.normal(0, 2, len(x))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tensor, flow = fem.Constant(V.mesh, root @ root.T), fem.Constant(V.mesh, wind)
    along = ufl.dot(flow, ufl.grad(y)) * (v + 0.02 * ufl.dot(flow, ufl.grad(v)))
    operator = (ufl.dot(tensor * ufl.grad(y), ufl.grad(v)) + along) * ufl.dx

    @skfem.BilinearForm
    def other_operator(y, v, _):
        flux = np.einsum("ij,j...->i...", root @ root.T, grad(y))
        slope_y, slope_v = (np.einsum("i,i...", wind, grad(w)) for w in (y, v))
        return dot(flux, grad(v)) + slope_y * (v + 0.02 * slope_v)

    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    data = {"alpha": 1e-3, "beta": 1e-2, "bounds": (-8, 12), "discretization": discretization}
    bcs = [fem.dirichletbc(scattered(V, lift), inlet)]
    problem = dualsparse.Problem(V, target=scattered(V, target), operator=operator, bcs=bcs, **data)
    A, fixed = other_operator.assemble(basis), np.flatnonzero(x[0] == 0)
    check(problem, optimum(basis, target=target, A=A, fixed=fixed, lift=lift, **data))


@every_discretization
@cells("triangle", "tetrahedron", "quadrilateral")
def test_sensors(cell, discretization):
    V, basis = spaces(cell, SIZES[cell], 1)
    rng, x = np.random.default_rng(6), basis.mesh.p
    # Sensors on nodes touch many cells, and in parallel several ranks.
    points = np.r_[rng.uniform(0.05, 0.95, (12, len(x))), x.T[:: basis.N // 30]]
    weights, readings = rng.uniform(0, 0.1, len(points)), rng.normal(0, 0.3, len(points))
    data = {"alpha": 1e-4, "beta": 2e-3, "bounds": (-20, 20), "discretization": discretization}
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = dualsparse.Problem(
        V,
        observe_on=dualsparse.Sensors(points, weights),
        target=readings,
        operator=ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=6),
        **data,
    )
    probes = sparse.vstack(
        [basis.probes(points[:12].T), sparse.eye(basis.N).tocsr()[:: basis.N // 30]]
    )
    check(problem, optimum(basis, target=readings, probes=probes, Mo=sparse.diags(weights), **data))


@every_discretization
@cells("triangle", "tetrahedron")
@pytest.mark.parametrize("controlled", ["wall", "cells"])
def test_a_wall_and_a_subdomain(controlled, cell, discretization):
    """One is controlled and the other observed. Both are small, so some ranks own none of them."""
    V, basis = spaces(cell, SIZES[cell], 1)
    other, dimension = basis.mesh, V.mesh.topology.dim
    chosen = other.p[0, other.t].mean(axis=0) < 0.3
    cells = np.flatnonzero(other.p[0, input_order(V)[V.dofmap.list]].mean(axis=1) < 0.3)
    tags = mesh.meshtags(V.mesh, dimension, cells.astype(np.int32), 7)
    wall = other.facets_satisfying(lambda x: x[0] == 0, boundaries_only=True)
    regions = {
        "cells": (
            ufl.Measure("dx", subdomain_data=tags)(7),
            mass.assemble(basis.with_elements(np.flatnonzero(chosen))),
        ),
        "wall": (
            facets_where(V, lambda x: np.isclose(x[0], 0)),
            mass.assemble(basis.boundary(wall)),
        ),
    }
    (control_on, Mc), (observe_on, Mo) = regions.pop(controlled), *regions.values()
    y, v, target = ufl.TrialFunction(V), ufl.TestFunction(V), random_field(basis, 2)
    data = {"alpha": 1e-3, "beta": 1e-2, "bounds": (-8, 12), "discretization": discretization}
    problem = dualsparse.Problem(
        V,
        target=scattered(V, target),
        operator=(ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx,
        bcs=[],
        control_on=control_on,
        observe_on=observe_on,
        **data,
    )
    A = laplace.assemble(basis) + mass.assemble(basis)
    check(problem, optimum(basis, target=target, A=A, fixed=[], Mc=Mc, Mo=Mo, **data))


@every_discretization
@pytest.mark.parametrize("iterations", [0, 2, 8])
def test_the_gap_bounds_the_excess_objective_and_the_error(iterations, discretization):
    V, basis = spaces("triangle", 14, 1)
    target = random_field(basis, 2)
    data = {"alpha": 1e-4, "beta": 4e-3, "bounds": (-8, 12), "discretization": discretization}
    problem = dualsparse.Problem(V, target=scattered(V, target), **data)
    early = dualsparse.solve(problem, "sgs", max_iterations=iterations, raise_on_failure=False)
    best = optimum(basis, target=target, **data)
    error = gathered(early.control) - best.control
    assert 0 < early.objective - best.objective <= early.gap
    assert np.sqrt(error @ best.metric @ error) <= early.error_bound
    assert early.error_bound == pytest.approx(np.sqrt(2 * early.gap / 1e-4))
