"""Hard operators for the solver of the PDE, and solutions that are known."""

from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from scipy.spatial import Delaunay

from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._linear.primary import PrimarySolver
from dualsparse._petsc.matrix import Matrix

COMM = MPI.COMM_WORLD
MULTIGRID = {"pc_type": "mg"}  # ours, and never a factorization


def square(n=96):
    return mesh.create_unit_square(COMM, n, n)


def box(cells=(18, 18, 18), height=1.0, cell_type=mesh.CellType.tetrahedron):
    return mesh.create_box(COMM, [[0, 0, 0], [1, 1, height]], cells, cell_type)


def unstructured(n=80):
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n
    inside = ((points > 0) & (points < 1)).all(axis=1)
    points[inside] += np.random.default_rng(0).uniform(-0.4, 0.4, (inside.sum(), 2)) / n
    cells = Delaunay(points).simplices.astype(np.int64)
    if COMM.rank:
        cells, points = cells[:0], points[:0]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(COMM, cells=cells, x=points, e=domain)


def fibres(*direction, along=1.0, across=1e-3):
    unit = np.array(direction) / np.linalg.norm(direction)
    return across * np.eye(unit.size) + (along - across) * np.outer(unit, unit)


def operator(domain, tensor=None, contrast=1.0, wind=0.0, reaction=0.0):
    """−div(k K grad y) + wind ∂y/∂x + reaction y, held at x = 0; k is `contrast` in many blobs."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(
        lambda x: np.where(
            np.sin(17 * x[0]) * np.sin(19 * x[1]) * np.cos(9 * x[2]) > 0.3, contrast, 1
        )
    )
    K = fem.Constant(domain, np.eye(domain.geometry.dim) if tensor is None else tensor)
    wind, reaction = fem.Constant(domain, float(wind)), fem.Constant(domain, float(reaction))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = k * ufl.dot(K * ufl.grad(y), ufl.grad(v)) + (wind * y.dx(0) + reaction * y) * v
    wall = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    matrix = assemble_matrix(fem.form(form * ufl.dx), bcs=[wall])
    matrix.assemble()
    # The mesh's own communicator goes with the mesh.
    lasting = PETSc.Mat().createAIJ(matrix.getSizes(), csr=matrix.getValuesCSR(), comm=COMM)
    matrix.destroy()
    return Matrix(lasting)


@contextmanager
def solving(A, user=None, symmetric=True, siblings=None):
    solver = EllipticSolver(PrimarySolver("the state", A, symmetric, False, user or {}, siblings))
    yield solver
    solver.destroy()
    A.destroy()


def known_solution(A, *count):
    """Rough and smooth at once. With a `count`, one in each row."""
    return 1 + np.random.default_rng(COMM.rank).random((*count, A.petsc.getLocalSize()[0]))


def error(found, exact):
    return COMM.allreduce(np.abs(found - exact).max(initial=0), op=MPI.MAX)


def check_solve(solver, A, accuracy=1e-8):
    exact = known_solution(A)
    assert error(solver.solve(A @ exact, accuracy), exact) < 1e3 * accuracy
