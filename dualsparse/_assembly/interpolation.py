"""Interpolation from one mesh to another, good enough for a start.

DOLFINx's own searches for each point once for every cell around it, which takes longer than the
solve that the start should shorten. Here each cell counts as affine, so all points go at once.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.state_space import StateSpace
from dualsparse._dolfinx import basis_values, has_simplices
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, all_or_none

# The cell with the nearest centre need not hold a point. So many are tried for those that are left.
_NEIGHBOURS = 1, 8, 64
_SLACK = 1e-8  # a point this far outside a cell is in it, as a share of the cell
_CHUNK = 2**18  # pairs of a point and a cell that are in memory at one time


class Interpolation:
    """From the owned values of one space to those of another; one row a step, or just one axis."""

    def __init__(self, old: Dofs, nodes: Nodes, new: Dofs, basis: Callable[[Array], Array]) -> None:
        """`nodes` are of the old mesh. `basis` gives the old one at a reference point for each new
        unknown. The two meshes may be spread over the ranks in any way."""
        self._old, self._new = old, new
        points = new.coordinates[:, : new.V.mesh.geometry.dim]
        corners, unknowns = _cells_near(old, nodes, points)
        with all_or_none(new.comm):
            cells, reference = _Cells(nodes, corners).locate(points)
        weights = basis(reference)
        starts = np.arange(new.owned + 1) * weights.shape[1]
        entries = weights.ravel(), unknowns[cells].ravel(), starts
        self._matrix = sparse.csr_array(entries, shape=(new.owned, old.count))

    @classmethod
    def of_states(cls, old: StateSpace, new: StateSpace) -> Self:
        return cls(
            old, old.nodes, new, lambda X: old.basis_at(X)[np.arange(len(X)), new.components]
        )

    @classmethod
    def of_nodes(cls, old: Nodes, new: Nodes) -> Self:
        return cls(old, old, new, lambda X: basis_values(old.V.element.basix_element, X))

    def __call__(self, values: Array) -> Array:
        return self._applied(self._matrix, values)

    def of_load(self, loads: Array) -> Array:
        """Each old entry is shared among the new ones around it."""
        shares = abs(self._matrix)
        totals = self._new.comm.allreduce(shares.sum(axis=0))
        return self._applied(shares @ sparse.diags_array(1 / np.where(totals, totals, 1)), loads)

    def _applied(self, matrix: sparse.csr_array, values: Array) -> Array:
        if values.ndim > 1:
            return np.array([self._applied(matrix, row) for row in values])
        return matrix @ np.concatenate(self._old.comm.allgather(values))


def _cells_near(old: Dofs, nodes: Nodes, points: Array) -> tuple[Array, Indices]:
    """The corners and the unknowns of all ranks' cells that may be the nearest to these points."""
    corners = nodes.local_coordinates[nodes.of_cells[nodes.cells], : points.shape[1]]
    unknowns = old.global_numbers[old.of_cells[old.cells]]
    low, high = corners.min(axis=1), corners.max(axis=1)
    margins = np.linalg.norm(high - low, axis=1, keepdims=True)
    box = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    wanted = [
        ((low - margins <= top) & (high + margins >= bottom)).all(axis=1)
        for bottom, top in old.comm.allgather(box)
    ]
    parts = zip(*old.comm.alltoall([(corners[x], unknowns[x]) for x in wanted]), strict=True)
    corners, unknowns = map(np.concatenate, parts)
    return corners, unknowns


class _Cells:
    """Each with the affine map that agrees with its own at its centre."""

    def __init__(self, nodes: Nodes, corners: Array) -> None:
        element, self._is_simplex = nodes.V.element.basix_element, has_simplices(nodes.V.mesh)
        self._middle = element.points.mean(axis=0)
        slopes = element.tabulate(1, self._middle[None])[1:, 0, :, 0]
        self._centres = corners.mean(axis=1)
        self._jacobians = np.einsum("cvx,rv->cxr", corners - self._centres[:, None], slopes)
        transposes = self._jacobians.transpose(0, 2, 1)  # a shell's are not square
        self._inverses = np.linalg.solve(transposes @ self._jacobians, transposes)
        self._diameters = np.linalg.norm(np.ptp(corners, axis=1), axis=1)

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """The nearest cell to each point, and the reference coordinates of its nearest point."""
        cells, reference = (
            np.zeros(len(points), np.intp),
            np.zeros((len(points), self._middle.size)),
        )
        distances, left = np.full(len(points), np.inf), np.arange(len(points))
        tree = KDTree(self._centres, balanced_tree=False)
        for count in (min(most, tree.n) for most in _NEIGHBOURS if tree.n):
            for some in np.array_split(left, 1 + left.size * count // _CHUNK):
                near = tree.query(points[some], count)[1].reshape(some.size, count)
                X, apart = self._nearest(points[some], near)
                best = np.arange(some.size), apart.argmin(axis=1)
                cells[some], reference[some] = near[best], X[best]
                distances[some] = apart[best] / self._diameters[near[best]]
            left = left[distances[left] > _SLACK]
        # A coarse mesh misses a curved wall by less than a cell.
        if (outside := distances > 1).any():
            raise InputError(
                "start is a solution on a mesh of another body, or in other units: that mesh does "
                f"not reach the point {tuple(points[outside.argmax()].tolist())}"
            )
        return cells, reference

    def _nearest(self, points: Array, cells: Indices) -> tuple[Array, Array]:
        """For a row of cells each: a reference point in the cell, and how far off that lies."""
        offsets = points[:, None] - self._centres[cells]
        X = self._middle + np.einsum("pcrx,pcx->pcr", self._inverses[cells], offsets)
        inside = X.clip(0, None if self._is_simplex else 1)
        if self._is_simplex:
            inside /= np.maximum(inside.sum(axis=2, keepdims=True), 1)
        reached = np.einsum("pcxr,pcr->pcx", self._jacobians[cells], inside - self._middle)
        return inside, np.linalg.norm(offsets - reached, axis=2)
