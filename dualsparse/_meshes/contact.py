"""Find parts that touch or overlap without sharing nodes.

Two probes stand at the middle of each boundary facet, one just outside its cell and one just
inside. In a sound mesh, no other cell holds either. Only cells near a probe are searched, so
nearly all the work grows with the boundary and not with the volume.
"""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dualsparse._meshes.raw_mesh import Indices
from dualsparse._parallel import Array, Mask

_DEPTH = 1e-3  # of a probe, as a part of the way from the facet to its cell's middle
_VOXELS = 2**21
_CHUNK = 2**15  # keeps the temporary arrays in the cache
_NEWTON_STEPS = 8


def find_contact(mesh: Mesh) -> tuple[float, ...] | None:
    """A place where parts touch or overlap, if there is one. Collective."""
    cells = _Cells(mesh)
    probes, homes = _to_nearby_ranks(mesh, *cells.probes())
    hits = []
    if len(probes):
        near = cells.near(probes)
        tree = dolfinx.geometry.bb_tree(mesh, cells.dim, entities=near, padding=0.0)
        for start in range(0, len(probes) if len(near) else 0, _CHUNK):
            boxes = dolfinx.geometry.compute_collisions_points(tree, probes[start:][:_CHUNK])
            probe = start + np.repeat(np.arange(len(boxes.offsets) - 1), np.diff(boxes.offsets))
            foreign = homes[probe] != cells.first + boxes.array.astype(np.int64)
            points = probes[probe[foreign]]
            if len(inside := points[cells.hold(boxes.array[foreign], points)]):
                hits.append(tuple(inside[np.lexsort(inside.T[::-1])[0], : cells.dim].tolist()))
    return min(mesh.comm.allreduce(hits), default=None)


def _to_nearby_ranks(mesh: Mesh, probes: Array, homes: Indices) -> tuple[Array, Indices]:
    """Send each probe to the ranks whose bounding box holds it."""
    comm: MPI.Comm = mesh.comm
    x = mesh.geometry.x
    boxes = comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    chosen = (((probes >= low) & (probes <= high)).all(axis=1) for low, high in boxes)
    received = comm.alltoall([(probes[mask], homes[mask]) for mask in chosen])
    return np.vstack([part[0] for part in received]), np.concatenate([part[1] for part in received])


class _Cells:
    """The cells that this rank owns, with their true shape."""

    def __init__(self, mesh: Mesh) -> None:
        self.dim = mesh.topology.dim
        self.first, end = mesh.topology.index_map(self.dim).local_range
        self._topology = mesh.topology
        self._x = mesh.geometry.x
        self._nodes = mesh.geometry.dofmaps[0][: end - self.first]
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._corners = basix.geometry(self._element.cell_type)
        self._middle = self._corners.mean(axis=0)
        self._simplex = len(self._corners) == self.dim + 1

    def probes(self) -> tuple[Array, Indices]:
        """The probes, and the global index of the cell that each belongs to."""
        facets = dolfinx.mesh.exterior_facet_indices(self._topology)
        to_cells = self._topology.connectivity(self.dim - 1, self.dim)
        cells = to_cells.array[to_cells.offsets[facets]]
        sides = basix.topology(self._element.cell_type)[self.dim - 1]
        to_facets = self._topology.connectivity(self.dim, self.dim - 1).array
        side = (to_facets.reshape(-1, len(sides))[cells] == facets[:, None]).argmax(axis=1)
        middles = self._corners[sides].mean(axis=1)
        nodes = self._x[self._nodes[cells]]
        probes = []
        for depth in (-_DEPTH, _DEPTH):
            weights = self._element.tabulate(0, middles + depth * (self._middle - middles))
            probes.append(np.einsum("cn,cnx->cx", weights[0, side, :, 0], nodes))
        return np.vstack(probes), np.tile(self.first + cells.astype(np.int64), 2)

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
        nodes = (self._x[self._nodes[cells]] - points[:, None])[..., : self.dim]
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
            held[pending[settled & (outside < 1e-12)]] = True
            # Later steps are shorter, so a point that is farther out than this one stays out.
            go_on = ~settled & (outside < np.minimum(size, 1))
            pending, nodes, reference = pending[go_on], nodes[go_on], reference[go_on]
        return held


def _solve(rows: Array, target: Array) -> Array:
    """The weights that combine each set of rows to its target; NaN if they are dependent."""
    if rows.shape[1] == 2:
        cofactors = rows[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(rows[:, [1, 2, 0]], rows[:, [2, 0, 1]])
    determinants = np.einsum("cx,cx->c", cofactors[:, 0], rows[:, 0])
    determinants[determinants == 0] = np.nan
    return np.einsum("crx,cx->cr", cofactors, target) / determinants[:, None]
