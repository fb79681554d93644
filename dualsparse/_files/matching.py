"""Which row of a saved file belongs to which node: by number or, failing that, by place.

The rows lie on the ranks in the order of the file. No step gathers them, or the nodes.
"""

from pathlib import Path

import numpy as np

from dualsparse._assembly.nodes import SLANT, Nodes
from dualsparse._assembly.signature import connectivity_checksum
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Exchange, Indices, global_max, global_sum, require

AXES = ("x", "y", "z")
PATCH = "patch"

_ROUNDING = 1e-12  # how far a node may be from its saved place, as a share of the mesh's extent
_SLAB = 1000  # the thickness of a slab, in units of that distance


def another_mesh(source: Path, difference: str) -> InputError:
    return InputError(
        f"{source} belongs to another mesh: {difference}. If the mesh comes from refine(), that is "
        "the likely cause: it can cut cells differently on another number of ranks. Run on as many "
        "ranks as saved the file, or refine once and read that mesh from a file in every run"
    )


def patch_marks(nodes: Nodes) -> Array:
    """A length that depends on the cells around a node, and so tells apart the sides of a slit."""
    mesh = nodes.V.mesh
    cells = nodes.V.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
    heights = nodes.local_coordinates @ SLANT
    centres = sum(heights[corner] for corner in cells.T) / cells.shape[1]
    marks = np.zeros(nodes.local)
    for corner in cells.T:
        rise = centres - heights[corner]
        marks += np.bincount(corner, rise + np.abs(rise) / 2, nodes.local)
    counts = np.bincount(cells.ravel(), minlength=nodes.local).astype(np.float64)
    return nodes.summed(marks) / nodes.summed(counts)


class SavedRows:
    """This rank's share of a file's rows. There are as many in all as nodes, or as unknowns."""

    def __init__(self, nodes: Nodes, rows: np.ndarray, source: Path) -> None:
        self._nodes, self._comm, self._rows, self._source = nodes, nodes.comm, rows, source
        self._starts = np.cumsum([0, *self._comm.allgather(rows.size)])
        self._numbers = self._starts[self._comm.rank] + np.arange(rows.size)
        self._slack = _ROUNDING * global_max(self._comm, np.abs(nodes.coordinates))

    def on_nodes(self, connectivity: str) -> dict[str, np.ndarray]:
        """Each column on the owned nodes. `connectivity` is the checksum of the saved cells."""
        nodes = self._nodes
        if connectivity_checksum(nodes, nodes.ids) == connectivity:
            columns = self._fetch(self._find_by_id(nodes.ids))
            if columns is not None and self._lie_on_nodes(columns):
                return columns
        columns = self._fetch(self._find_by_place())
        if columns is None:
            raise another_mesh(self._source, "the nodes are in other places")
        if connectivity_checksum(nodes, columns["id"]) != connectivity:
            raise another_mesh(self._source, "it has the same nodes, but other cells")
        return columns

    def on_unknowns(self, ids: Indices) -> dict[str, np.ndarray]:
        """Each column on the owned unknowns, which have these numbers in the file."""
        if (columns := self._fetch(self._find_by_id(ids))) is None:
            raise InputError(f"{self._source} has its unknowns at other points of the cells than V")
        return columns

    def _lie_on_nodes(self, columns: dict[str, np.ndarray]) -> bool:
        pairs = zip(AXES, self._nodes.coordinates.T, strict=True)
        near = all((np.abs(columns[axis] - x) <= self._slack).all() for axis, x in pairs)
        return not global_sum(self._comm, not near)[0]

    def _fetch(self, numbers: Indices) -> dict[str, np.ndarray] | None:
        """The rows with these numbers, or None unless the ranks ask for each row exactly once."""
        holders = np.searchsorted(self._starts, numbers.clip(0), side="right") - 1
        requests = Exchange(self._comm, holders)
        wanted = requests.send(numbers)
        if global_sum(self._comm, not np.array_equal(np.sort(wanted), self._numbers))[0]:
            return None
        wanted -= self._starts[self._comm.rank]
        names = self._rows.dtype.names or ()
        return {name: requests.reply(self._rows[name][wanted]) for name in names}

    def _find_by_id(self, ids: Indices) -> Indices:
        """Each one's row, or −1. The two meet on rank id mod size."""
        comm, saved = self._comm, self._rows["id"]
        offers, requests = Exchange(comm, saved % comm.size), Exchange(comm, ids % comm.size)
        saved, numbers, ids = offers.send(saved), offers.send(self._numbers), requests.send(ids)
        saved_order, order = np.argsort(saved), np.argsort(ids)
        found = np.full(ids.size, -1)
        if np.array_equal(saved[saved_order], ids[order]):
            found[order] = numbers[saved_order]
        return requests.reply(found)

    def _find_by_place(self) -> Indices:
        """Each node's row, or −1. The two meet on the rank of the thin slab in which they lie."""
        comm, nodes = self._comm, self._nodes
        saved, places = [self._rows[axis] for axis in AXES], list(nodes.coordinates.T)

        # Rounding may put a node across the face of a slab from its row, so both ranks get that.
        below, above = (self._slab_ranks(saved, side * self._slack) for side in (-1, 1))
        twice = np.flatnonzero(below != above)
        offered = np.r_[np.arange(below.size), twice]
        offers = Exchange(comm, np.r_[below, above[twice]])
        requests = Exchange(comm, self._slab_ranks(places, 0.0))

        if PATCH in (self._rows.dtype.names or ()):
            saved.append(self._rows[PATCH])
            places.append(patch_marks(nodes))
        candidates = np.column_stack([offers.send(values[offered]) for values in saved])
        sought = np.column_stack([requests.send(values) for values in places])
        numbers = np.r_[offers.send(self._numbers[offered]), -1]

        nearest = _two_within(self._slack, candidates[:, :3], sought[:, :3])
        if (tied := nearest[:, 1] < len(candidates)).any():
            nearest[tied] = _two_within(self._slack, candidates, sought[tied])
        require(
            comm,
            (nearest[:, 1] == len(candidates)).all(),
            f"{self._source} numbers its nodes otherwise than the problem's mesh, and some nodes "
            "that share a place cannot be told apart. Refinement is a likely cause: load the file "
            "on as many ranks as saved it",
        )
        return requests.reply(numbers[nearest[:, 0]])

    def _slab_ranks(self, coordinates: list[Array], shift: float) -> Indices:
        heights = sum(slope * x for slope, x in zip(SLANT, coordinates, strict=True)) + shift
        return np.floor(heights / (_SLAB * self._slack)).astype(np.int64) % self._comm.size


def _two_within(distance: float, candidates: Array, points: Array) -> Indices:
    """The two nearest candidates to each point; their count stands for one that is too far."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    tree = KDTree(candidates, balanced_tree=False)
    return tree.query(points, k=2, p=np.inf, distance_upper_bound=distance)[1]
