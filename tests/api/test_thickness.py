"""A thickness that weights the package's integrals."""

from mpi4py import MPI

import numpy as np
import pytest
import skfem
import ufl
from dolfinx import fem, mesh
from independent_qp import gathered, optimum, scattered, unstructured
from reference_cases import DESIGN_OPTIMA, PATHS, reference_problem, squares, unit_space, waves
from skfem.helpers import dot, grad

import dualsparse
from dualsparse import InputError, Problem


def circumference(x):
    return 2 * np.pi * x[0]


@pytest.mark.parallel
@pytest.mark.parametrize("path", PATHS)
def test_the_tabulated_optimum(path):
    solution = dualsparse.solve(reference_problem("O", "lumped"), petsc_options=PATHS[path])
    assert solution.objective == pytest.approx(DESIGN_OPTIMA["O"][0], rel=1e-7)
    assert np.count_nonzero(gathered(solution.control)) == DESIGN_OPTIMA["O"][1]


@pytest.mark.parametrize(
    "discretization", [pytest.param("dual", marks=pytest.mark.parallel), "nodal", "lumped"]
)
def test_with_a_free_axis_and_a_source(discretization):
    V, basis = unstructured("triangle", 14, 1)
    M = skfem.BilinearForm(lambda y, v, w: circumference(w.x) * y * v).assemble(basis)
    A = skfem.BilinearForm(lambda y, v, w: circumference(w.x) * dot(grad(y), grad(v)))
    target, rim = waves(basis.mesh.p), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
    data = {"alpha": 1e-4, "beta": 2e-3, "bounds": (-20, 20), "discretization": discretization}
    problem = Problem(
        V,
        target=scattered(V, target),
        source=lambda x: x[1],
        bcs=[fem.dirichletbc(0.0, rim, V)],
        thickness=circumference,
        **data,
    )
    x, y = basis.mesh.p
    data |= {"A": A.assemble(basis), "fixed": np.flatnonzero(x == 1), "Mc": M, "Mo": M}
    best = optimum(basis, target=target, load=M @ y, **data)
    for method in ("sgs", "newton"):
        best.assert_matches(dualsparse.solve(problem, method, 1e-8))


def test_an_axisymmetric_solve_converges_to_the_solid_one():
    """On a cylinder, with both solves refined together."""

    def solved(V, radius, **more):
        def outer(x):
            return np.isclose(radius(x), 1) | np.isclose(x[1], 0) | np.isclose(x[1], 1)

        problem = Problem(
            V,
            target=lambda x: (1 - radius(x) ** 2) * np.sin(np.pi * x[1]),
            bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, outer), V)],
            alpha=1e-3,
            beta=1e-2,
            discretization="lumped",
            **more,
        )
        solution = dualsparse.solve(problem, tol=1e-5)
        return np.array([solution.objective, solution.actuators()[0].integral])

    def difference(n):
        solid = mesh.create_box(MPI.COMM_WORLD, [[-1, 0, -1], [1, 1, 1]], [2 * n, n, 2 * n])
        a, _, b = solid.geometry.x.T.copy()
        solid.geometry.x[:, ::2] *= np.sqrt(1 - np.c_[b, a] ** 2 / 2)  # the square becomes a disk
        whole = solved(fem.functionspace(solid, ("Lagrange", 1)), lambda x: np.hypot(x[0], x[2]))
        return np.abs(solved(unit_space(n), lambda x: x[0], thickness=circumference) / whole - 1)

    coarse, fine = difference(6), difference(12)
    assert fine[0] < coarse[0] / 3  # the integral has a kink, and converges less evenly
    assert (fine < coarse).all() and fine.max() < 2e-3


@pytest.mark.parallel
def test_sizes_of_walls_pads_and_points():
    V = unit_space(8)
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    data = {"target": 1.0, "alpha": 1e-3, "beta": 0.0, "thickness": circumference, "bcs": []}
    data["operator"] = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx
    places = {"ring": squares(V, 2)(1, 0), "skin": ufl.ds, "well": (0.3, 0.3)}
    pads = Problem(V, control_on=dualsparse.Candidates(places), **data)
    sizes = {pad.name: pad.size for pad in dualsparse.evaluate(pads, 1.0).actuators()}
    assert sizes == pytest.approx({"ring": np.pi * 3 / 8, "skin": 4 * np.pi, "well": 1})
    # The axis is part of ds, and has no area.
    wall = Problem(V, control_on=ufl.ds, **data)
    assert dualsparse.evaluate(wall, 1.0).actuators()[0].size == pytest.approx(4 * np.pi)
    assert not gathered(dualsparse.solve(wall).control).reshape(9, 9)[1:-1, 0].any()


@pytest.mark.parallel
@pytest.mark.parametrize("thickness", [0, -1.0, np.inf, lambda x: x[0] - 0.3, "thin"])
def test_bad_thickness(thickness):
    with pytest.raises(InputError, match="thickness"):
        Problem(unit_space(4), target=1.0, alpha=1.0, beta=0.0, thickness=thickness)
