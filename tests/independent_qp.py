"""The same discrete problems by other means: scikit-fem assembles and Clarabel solves.

Everything here is serial, with nodes in the order of the mesh's input.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import clarabel
import numpy as np
import scipy.sparse as sparse
import skfem
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

from dualsparse._dolfinx import cell_nodes

mass = skfem.BilinearForm(lambda y, v, _: y * v)
laplace = skfem.BilinearForm(lambda y, v, _: dot(grad(y), grad(v)))


def unstructured(cell, n, seed):
    """A randomly perturbed mesh of the unit square or cube, as a space of each library."""
    dimension = 2 if cell in ("triangle", "quadrilateral") else 3
    grid = [np.linspace(0, 1, n + 1)] * dimension
    boxes = (skfem.MeshQuad if dimension == 2 else skfem.MeshHex).init_tensor(*grid)
    inside = (boxes.p > 0) & (boxes.p < 1)
    x = boxes.p + inside * np.random.default_rng(seed).uniform(-0.25, 0.25, boxes.p.shape) / n
    if cell in ("triangle", "tetrahedron"):
        cells = Delaunay(x.T).simplices
        edges = x.T[cells[:, 1:]] - x.T[cells[:, :1]]
        cells = cells[np.abs(np.linalg.det(edges)) > 1e-12]
        other = (skfem.MeshTri if dimension == 2 else skfem.MeshTet)(x, cells.T.copy())
    else:
        other = type(boxes)(x, boxes.t)
        lexicographic = np.argsort(2 ** np.arange(dimension) @ boxes.p[:, boxes.t[:, 0]])
        cells = boxes.t.T[:, lexicographic]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    domain = mesh.create_mesh(
        MPI.COMM_WORLD, cells[mine].astype(np.int64), e=element, x=np.ascontiguousarray(x.T[mine])
    )
    return fem.functionspace(domain, ("Lagrange", 1)), skfem.Basis(other, other.elem(), intorder=6)


def input_order(V):
    order = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=int)
    order[V.dofmap.list] = V.mesh.geometry.input_global_indices[cell_nodes(V.mesh)]
    return order


def scattered(V, values):
    function = fem.Function(V)
    function.x.array[:] = values[input_order(V)]
    return function


def gathered(function):
    index_map = function.function_space.dofmap.index_map
    values, owned = np.zeros(index_map.size_global), index_map.size_local
    values[input_order(function.function_space)[:owned]] = function.x.array[:owned]
    return function.function_space.mesh.comm.allreduce(values)


@dataclass
class Optimum:
    objective: float
    control: np.ndarray
    state: np.ndarray
    metric: sparse.spmatrix

    def assert_matches(self, solution):
        """Clarabel's objective is good to about 1e-9, and so its control to the root of that."""
        assert abs(solution.objective - self.objective) <= 1e-7 * self.objective
        levels = list(solution.levels.values())
        error = (levels or gathered(solution.control)) - self.control
        assert error @ self.metric @ error <= 1e-8 * (self.control @ self.metric @ self.control)
        assert np.allclose(gathered(solution.state), self.state, atol=1e-4 * abs(self.state).max())


def optimum(
    basis,
    discretization,
    *,
    target,
    alpha,
    beta,
    bounds=(-np.inf, np.inf),
    state_bounds=(-np.inf, np.inf),
    A=None,
    load=0.0,
    fixed=None,
    lift=0.0,
    Mc=None,
    probes=None,
    Mo=None,
    candidates=None,
):
    """With `probes`, the tracking term is the Mo-norm of probes @ y - target.

    `candidates` has one column of loads for each; the control, beta and bounds are then theirs.
    It returns None if no control meets `state_bounds`.
    """
    n = basis.N
    sites = n if candidates is None else candidates.shape[1]
    beta, lower, upper = (np.broadcast_to(a, sites) for a in (beta, *bounds))
    load = np.broadcast_to(load, n)
    A = laplace.assemble(basis) if A is None else A
    Mo, Mc = (mass.assemble(basis) if m is None else m for m in (Mo, Mc))
    probes = sparse.identity(n) if probes is None else probes
    is_fixed = np.isin(np.arange(n), basis.mesh.boundary_nodes() if fixed is None else fixed)
    if candidates is None:
        W = Mc @ np.ones(n)
        controlled = (W > 1e-14) & ~(is_fixed & (lower <= 0) & (upper >= 0))
        loads = Mc = sparse.diags(W) if discretization == "lumped" else Mc
    else:
        W, controlled = candidates.sum(axis=0), np.ones(sites, dtype=bool)
        loads, Mc = sparse.csr_matrix(candidates), sparse.diags(W)
    F, C = (sparse.identity(kept.size, format="csc")[:, kept] for kept in (~is_fixed, controlled))
    M, lift = C.T @ Mc @ C, is_fixed * lift

    # The meshes are small, so the state can be eliminated: y = S u + y0.
    factors = splu((F.T @ A @ F).tocsc())
    S = F @ factors.solve((F.T @ loads @ C).toarray())
    y0 = F @ factors.solve(F.T @ (load - A @ lift)) + lift
    seen, miss = probes @ S, probes @ y0 - target

    # The unknowns are u and t >= |L u|.
    one, costs = C.T @ C, C.T @ (beta * W)
    L = sparse.diags(1 / (C.T @ W)) @ M if discretization == "dual" else one
    quadratic = sparse.block_diag([seen.T @ (Mo @ seen) + alpha * M.toarray(), 0 * one])
    linear = np.r_[seen.T @ (Mo @ miss), costs + 1e-14 * C.T @ W]
    rows = sparse.bmat([[L, -one], [-L, -one], [one, None], [-one, None]], format="csr")
    limits = np.r_[np.zeros(2 * costs.size), upper[controlled], -lower[controlled]]
    floor, ceiling = (np.broadcast_to(bound, n)[~is_fixed] for bound in state_bounds)
    states = np.c_[S, 0 * S][~is_fixed]
    rows = sparse.vstack([rows, *map(sparse.csr_matrix, (states, -states))], format="csr")
    limits = np.r_[limits, ceiling - y0[~is_fixed], y0[~is_fixed] - floor]
    finite, scale = np.isfinite(limits), 1 / (miss @ Mo @ miss)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    result = clarabel.DefaultSolver(
        sparse.triu(scale * quadratic, format="csc"),
        scale * linear,
        rows[finite].tocsc(),
        limits[finite],
        [clarabel.NonnegativeConeT(int(finite.sum()))],
        settings,
    ).solve()
    if str(result.status) == "PrimalInfeasible":
        return None
    assert str(result.status) == "Solved"

    u = np.array(result.x)[: costs.size]
    miss = seen @ u + miss
    objective = miss @ Mo @ miss / 2 + alpha / 2 * u @ M @ u + costs @ np.abs(L @ u)
    return Optimum(objective, C @ u, S @ u + y0, Mc)
