"""Find parts that touch or overlap without sharing nodes.

A probe stands on each boundary vertex, and just outside the middle of each boundary facet. In a
sound mesh, no cell holds a probe unless it is one of that cell's vertices. Only cells near a probe
are searched, so nearly all the work grows with the boundary and not with the volume.
"""

from collections.abc import Iterator
from typing import Any

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dualsparse._dolfinx import box_search, cell_nodes
from dualsparse._meshes.raw_mesh import Indices
from dualsparse._parallel import Array, Mask, lasting_communicator

_DISTANCE = 1e-3  # of a probe from its facet, as a part of the way to the cell's middle
_ROUNDING = 1e-11  # in reference coordinates
_VOXELS = 2**21
_CHUNK = 2**13  # keeps the temporary arrays in the cache
_NEWTON_STEPS = 8


def find_contact(mesh: Mesh) -> tuple[float, ...] | None:
    """A place where parts touch or overlap, if there is one. Collective."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    place = _search(mesh, _Cells(mesh, element))
    if place and element.degree > 1:
        # Bending cells to a wall can push one a little through its neighbours. That is no seam,
        # and it is gone when the cells are straight.
        straight = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
        return _search(mesh, _Cells(mesh, straight)) and place
    return place


def _search(mesh: Mesh, cells: "_Cells") -> tuple[float, ...] | None:
    probes, nodes = _to_nearby_ranks(mesh, *cells.probes())
    hits = []
    for others, points in _candidates(mesh, cells, probes, nodes):
        if len(held := np.flatnonzero(cells.hold(others, points))):
            first = held[np.lexsort(points[held].T[::-1])[0]]
            hits.append(cells.rounded(others[first], points[first]))
            break
    return min(lasting_communicator(mesh.comm).allreduce(hits), default=None)


def _candidates(
    mesh: Mesh, cells: "_Cells", probes: Array, nodes: Indices
) -> Iterator[tuple[Indices, Array]]:
    """Batches of cells, each with a probe that may lie in it and is not its vertex."""
    if not len(probes) or not len(near := cells.near(probes)):
        return
    search = box_search(mesh, near, padding=0.0)
    for start in range(0, len(probes), _CHUNK):
        found, offsets = search(probes[start:][:_CHUNK])
        probe = start + np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        foreign = np.flatnonzero(~cells.have(found, nodes[probe]))
        for batch in np.array_split(foreign, 1 + len(foreign) // _CHUNK):
            yield found[batch], probes[probe[batch]]


def _to_nearby_ranks(mesh: Mesh, probes: Array, nodes: Indices) -> tuple[Array, Indices]:
    """Send each probe to the ranks whose bounding box holds it."""
    comm = lasting_communicator(mesh.comm)
    x = mesh.geometry.x
    boxes = comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    chosen = (((probes >= low) & (probes <= high)).all(axis=1) for low, high in boxes)
    received = comm.alltoall([(probes[mask], nodes[mask]) for mask in chosen])
    return np.vstack([part[0] for part in received]), np.concatenate([part[1] for part in received])


class _Cells:
    """The cells that this rank owns, in the shape that a Basix element gives them."""

    def __init__(self, mesh: Mesh, element: Any) -> None:
        self.dim = mesh.topology.dim
        num_cells = mesh.topology.index_map(self.dim).size_local
        self._topology = mesh.topology
        self._x = mesh.geometry.x
        self._nodes = cell_nodes(mesh)[:num_cells, : element.dim]
        self._global = np.asarray(mesh.geometry.input_global_indices)
        self._element = element
        self._corners = basix.geometry(self._element.cell_type)
        self._middle = self._corners.mean(axis=0)
        self._simplex = len(self._corners) == self.dim + 1

    def probes(self) -> tuple[Array, Indices]:
        """The probes, and the global index of the node that each stands on, or -1."""
        facets = dolfinx.mesh.exterior_facet_indices(self._topology)
        to_cells = self._topology.connectivity(self.dim - 1, self.dim)
        cells = to_cells.array[to_cells.offsets[facets]]
        sides = basix.topology(self._element.cell_type)[self.dim - 1]
        to_facets = self._topology.connectivity(self.dim, self.dim - 1).array
        side = (to_facets.reshape(-1, len(sides))[cells] == facets[:, None]).argmax(axis=1)
        middles = self._corners[sides].mean(axis=1)
        weights = self._element.tabulate(0, middles + _DISTANCE * (middles - self._middle))
        outside = np.einsum("cn,cnx->cx", weights[0, side, :, 0], self._x[self._nodes[cells]])
        vertices = np.unique(self._nodes[cells[:, None], np.array(sides)[side]])
        nodes = np.concatenate([np.full(len(outside), -1), self._global[vertices]])
        return np.vstack([outside, self._x[vertices]]), nodes

    def have(self, cells: Indices, nodes: Indices) -> Mask:
        """Whether each cell has its node, given by its global index, as a vertex."""
        vertices = self._nodes.take(cells, axis=0)[:, : len(self._corners)]
        return (self._global[vertices] == nodes[:, None]).any(axis=1)

    def near(self, probes: Array) -> Indices:
        """The cells whose bounding box meets a voxel with a probe in it."""
        x = self._x[:, : self.dim]
        low, extent = x.min(axis=0), np.ptp(x, axis=0)
        count = int(min(_VOXELS, 1 + len(self._nodes)) ** (1 / self.dim))

        def voxels(points: Array) -> Indices:
            return ((points - low) / extent * count).astype(np.int16).clip(0, count - 1).T.copy()

        # A table of partial sums counts the full voxels of any box from its corners.
        sums = np.zeros((count + 1,) * self.dim, np.int32)
        sums[tuple(voxels(probes[:, : self.dim]) + 1)] = 1
        for axis in range(self.dim):
            sums = sums.cumsum(axis=axis, dtype=np.int32)
        node_voxels = voxels(x)
        near = np.zeros(len(self._nodes), dtype=bool)
        for start in range(0, len(near), _CHUNK):
            of_cells = node_voxels.take(self._nodes[start:][:_CHUNK].T, axis=1)
            ends = np.stack([of_cells.min(axis=1), of_cells.max(axis=1) + 1])
            near[start:][:_CHUNK] = sum(
                (-1) ** sum(corner) * sums[tuple(ends[corner, range(self.dim)])]
                for corner in np.ndindex((2,) * self.dim)
            )
        return np.flatnonzero(near).astype(np.int32)

    def hold(self, cells: Indices, points: Array) -> Mask:
        """Whether each cell holds its point, by Newton's method for the reference coordinates."""
        held = np.zeros(len(cells), dtype=bool)
        pending = np.arange(len(cells))
        nodes = (self._x.take(self._nodes.take(cells, axis=0), axis=0) - points[:, None])[
            ..., : self.dim
        ]
        affine = nodes.shape[1] == self.dim + 1
        reference = self._middle[None]
        for _ in range(_NEWTON_STEPS):
            if not len(pending):
                break
            values = self._element.tabulate(1, reference)[..., 0].swapaxes(0, 1) @ nodes
            step = _solve(values[:, 1:], values[:, 0])
            reference = reference - step
            beyond = reference.sum(axis=1) if self._simplex else reference.max(axis=1)
            outside = np.maximum(beyond - 1, -reference.min(axis=1))
            size = np.abs(step).max(axis=1) * (not affine)
            settled = size < 1e-8
            held[pending[settled & (outside < _ROUNDING)]] = True
            # Later steps are shorter, so a point that is farther out than this one stays out.
            go_on = ~settled & (outside < np.minimum(size, 1))
            pending, nodes, reference = pending[go_on], nodes[go_on], reference[go_on]
        return held

    def rounded(self, cell: int, point: Array) -> tuple[float, ...]:
        """A point of a cell, with no more digits than it takes to find it."""
        size = np.ptp(self._x[self._nodes[cell]], axis=0).max()
        return tuple((point[: self.dim].round(2 - int(np.ceil(np.log10(size)))) + 0.0).tolist())


def _solve(rows: Array, target: Array) -> Array:
    """The weights that combine each set of rows to its target; NaN if they are dependent."""
    if rows.shape[1] == 2:
        cofactors = rows[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(rows[:, [1, 2, 0]], rows[:, [2, 0, 1]])
    determinants = np.einsum("cx,cx->c", cofactors[:, 0], rows[:, 0])
    determinants[determinants == 0] = np.nan
    return np.einsum("crx,cx->cr", cofactors, target) / determinants[:, None]
