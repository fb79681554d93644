"""Points in the mesh, and the basis functions there."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from scipy import sparse

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.nodes import Nodes
from dualsparse._dolfinx import basis_values, box_search, cell_nodes, coordinate_map
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, all_or_none

_SLACK = 1e-8  # a point this far outside a cell is in it, as a share of the cell
_NEAR = 0.1  # a point this far outside the mesh is moved onto it, as a share of a cell's diameter
_BULGE = 0.25  # how far a curved cell may reach beyond its nodes, as a share of its width


def in_space(points: Array, mesh: Mesh) -> Array:
    """With three coordinates. On a plane mesh the third means nothing, and becomes zero."""
    dimension = mesh.geometry.dim
    return np.pad(points[:, :dimension], ((0, 0), (0, 3 - dimension)))


def find(
    dofs: Dofs, points: Array, describe: Callable[[int], str], all_cells: bool = False
) -> tuple[Indices, Indices, Array]:
    """The points that this rank holds, with their cells and their reference coordinates there.

    Exactly one cell holds each point, or else `all_cells` that it lies on. `describe` names a point
    by its number, for an error.
    """
    mesh, comm = dofs.V.mesh, dofs.comm
    with all_or_none(comm):
        finder = _Finder(mesh, points)
        finder.look_inside(all_cells)
    lost = np.flatnonzero(np.isinf(_least(comm, finder.distances)))
    with all_or_none(comm):
        finder.look_nearby(lost)
    least = _least(comm, finder.distances)
    if (outside := np.flatnonzero(np.isinf(least))).size:
        others = f", as do {outside.size - 1} more" if outside.size > 1 else ""
        place = tuple(points[outside[0], : mesh.geometry.dim].tolist())
        raise InputError(f"{describe(outside[0])} at {place} lies outside the mesh{others}")
    holder = _least(comm, np.where(finder.distances == least, comm.rank, comm.size))
    held = np.flatnonzero((holder == comm.rank) | (all_cells & (finder.distances == 0)))
    found = [(i, finder.cells[i], *finder.reference[i]) for i in held] + finder.further
    table = np.array(found, float).reshape(-1, 2 + mesh.topology.dim)
    return table[:, 0].astype(np.intp), table[:, 1].astype(np.int32), table[:, 2:].copy()


def locate(
    nodes: Nodes, points: Array, describe: Callable[[int], str]
) -> tuple[sparse.coo_array, Indices]:
    """The local nodes' basis functions at each point, and the cells that hold the points."""
    held, cells, reference = find(nodes, points, describe)
    corners = nodes.V.dofmap.list[cells]
    basis = basis_values(nodes.V.element.basix_element, reference)
    entries = np.repeat(held, corners.shape[1]), corners.ravel()
    return sparse.coo_array((basis.ravel(), entries), shape=(len(points), nodes.local)), cells


def _least(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    least = np.empty_like(values)
    comm.Allreduce(values, least, op=MPI.MIN)
    return least


class _Finder:
    """An owned cell for each point, its reference coordinates there, and how far it has moved.

    The test is made in reference coordinates. DOLFINx's own has an absolute tolerance, and takes a
    curved cell for the hull of its nodes.
    """

    def __init__(self, mesh: Mesh, points: Array) -> None:
        self._mesh, self._points, self._map = mesh, points, coordinate_map(mesh)
        self._x, self._cell_nodes = mesh.geometry.x, cell_nodes(mesh)
        corners = np.ascontiguousarray(self._cell_nodes.T)
        self._width = max(np.ptp(x[corners], axis=0).max(initial=0) for x in self._x.T.copy())
        self._is_curved = self._map.degree > 1
        simplices = basix.CellType.triangle, basix.CellType.tetrahedron
        self._is_simplex = mesh.basix_cell() in simplices
        self.cells = np.full(len(points), -1)
        self.reference = np.zeros((len(points), mesh.topology.dim))
        self.distances = np.full(len(points), np.inf)
        self.further: list[tuple[float, ...]] = []  # rows of a point, another cell and X there

    def look_inside(self, all_cells: bool) -> None:
        for index, cells in enumerate(self._cells_around(self._points, _SLACK)):
            for cell in cells:
                X = self._pulled_back(self._points[index], cell)
                if X is None or X.min() < -_SLACK or self._reach(X) > 1 + _SLACK:
                    continue
                if self.distances[index]:
                    self.cells[index], self.reference[index], self.distances[index] = cell, X, 0
                else:
                    self.further.append((index, cell, *X))
                if not all_cells:
                    break

    def look_nearby(self, lost: Indices) -> None:
        around = self._cells_around(self._points[lost], _NEAR * np.sqrt(3))
        for index, cells in zip(lost, around, strict=False):
            point = self._points[index]
            for cell in cells:
                x = self._x[self._cell_nodes[cell]]
                # A flat cell is the hull of its nodes. A curved one misses a wall by very little.
                step = 0 if self._is_curved else geometry.compute_distance_gjk(point[None], x)
                if (X := self._pulled_back(point - step, cell)) is None:
                    continue
                X = X.clip(0, None if self._is_simplex else 1)
                X /= max(self._reach(X), 1)
                distance = np.linalg.norm(self._map.push_forward(X[None], x)[0] - point)
                diameter = np.linalg.norm(x[:, None] - x, axis=2).max()
                if distance < min(_NEAR * diameter, self.distances[index]):
                    self.cells[index], self.reference[index] = cell, X
                    self.distances[index] = distance

    def _cells_around(self, points: Array, margin: float) -> list[Indices]:
        padding = self._width * (margin + _BULGE * self._is_curved)
        if not (cells := self._cells_within(points, 2 * padding + self._width)).size:
            return []
        found, offsets = box_search(self._mesh, cells, padding)(points)
        return np.split(found, offsets[1:-1])

    def _cells_within(self, points: Array, reach: float) -> Indices:
        """The owned cells that are this near a point along each axis. A tree of all is slow."""
        is_near = np.ones(len(self._x), dtype=bool)
        for x, marks in zip(self._x.T, np.sort(points.T), strict=True):
            is_near &= np.searchsorted(marks, x - reach) < np.searchsorted(
                marks, x + reach, "right"
            )
        owned = self._mesh.topology.index_map(self._mesh.topology.dim).size_local
        return np.flatnonzero(is_near[self._cell_nodes[:owned, 0]]).astype(np.int32)

    def _pulled_back(self, point: Array, cell: int) -> Array | None:
        dimension = self._mesh.geometry.dim
        x = self._x[self._cell_nodes[cell], :dimension]
        try:
            return self._map.pull_back(point[None, :dimension], x)[0]
        except RuntimeError:  # the inverse map need not exist outside the cell
            return None

    def _reach(self, X: Array) -> float:
        return X.sum() if self._is_simplex else X.max()
