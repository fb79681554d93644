"""A mesh as plain arrays: what every reader produces."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dualsparse._errors import InputError
from dualsparse._parallel import Array

type Indices = NDArray[np.integer]

# Dimension, number of vertices, and number of nodes at second order.
_SHAPES = {
    "point": (0, 1, 1),
    "interval": (1, 2, 3),
    "triangle": (2, 3, 6),
    "quadrilateral": (2, 4, 9),
    "tetrahedron": (3, 4, 10),
    "hexahedron": (3, 8, 27),
    "prism": (3, 6, 18),
    "pyramid": (3, 5, 14),
}


class Kind(NamedTuple):
    """A type of element."""

    shape: str
    num_nodes: int

    @property
    def dim(self) -> int:
        return _SHAPES[self.shape][0]

    @property
    def num_vertices(self) -> int:
        return _SHAPES[self.shape][1]

    @property
    def degree(self) -> int:
        return 1 if self.num_nodes == self.num_vertices else 2

    def check_usable_as_cell(self) -> None:
        if self.dim < 2:
            raise InputError(_NO_CELLS)
        if self.shape in ("prism", "pyramid") or self.num_nodes not in _SHAPES[self.shape][1:]:
            raise InputError(f"{self} cells are not supported. {SUPPORTED_CELLS}")

    def __str__(self) -> str:
        return f"{self.num_nodes}-node {self.shape}"


SUPPORTED_CELLS = (
    "Use triangles (3 or 6 nodes), quadrilaterals (4 or 9), tetrahedra (4 or 10) "
    "or hexahedra (8 or 27)."
)
_NO_CELLS = (
    "it has no 2D or 3D cells. Once a model has physical groups, Gmsh saves only their elements."
)


class Group(NamedTuple):
    """A set of elements. `names` holds the possible readings of its name, likeliest first."""

    dim: int
    number: int | None
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        if not self.names:
            return str(self.number)
        return repr(self.names[0]) + ("" if self.number is None else f" ({self.number})")


class Block(NamedTuple):
    """Elements of one kind: a row of node indices for each, vertices first."""

    kind: Kind
    nodes: Indices

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : self.kind.num_vertices]


@dataclass(frozen=True)
class RawMesh:
    """One rank's share of the points, cells and groups. Node indices are global.

    `groups` lists each group's elements by their vertices.
    """

    points: Array
    cells: Block
    groups: dict[Group, Indices]
    node_order: str  # "gmsh" or "vtk"

    def emptied(self) -> Self:
        """The share of a rank that has read nothing."""
        cells = Block(self.cells.kind, self.cells.nodes[:0])
        return replace(self, points=self.points[:0], cells=cells, groups={})


def assemble(
    points: Array, blocks: list[Block], members: Iterable[tuple[Group, Block]], node_order: str
) -> RawMesh:
    """Take the highest-dimensional elements of a whole file as cells, and drop unused nodes."""
    cells = _cells_among(blocks)
    check_size(len(points), "nodes")
    check_size(len(cells.nodes), "cells")
    for block in blocks:
        check_node_indices(block.nodes, len(points))
    used = np.zeros(len(points), dtype=bool)
    used[cells.nodes] = True
    new_index = np.where(used, np.cumsum(used) - 1, -1)

    pieces = defaultdict(list)
    for group, block in members:
        pieces[group].append(new_index[block.vertices])
    groups = {}
    for group, vertices in pieces.items():
        if len({piece.shape[1] for piece in vertices}) > 1:
            raise InputError(f"the group {group} has mixed element types.")
        groups[group] = _without_repeats(np.vstack(vertices))
    return RawMesh(points[used], Block(cells.kind, new_index[cells.nodes]), groups, node_order)


def _cells_among(blocks: list[Block]) -> Block:
    blocks = [block for block in blocks if len(block.nodes)]
    if not blocks:
        raise InputError(_NO_CELLS)
    dim = max(block.kind.dim for block in blocks)
    kind, *others = sorted({block.kind for block in blocks if block.kind.dim == dim})
    if others:
        listing = ", ".join(map(str, [kind, *others]))
        raise InputError(f"it has mixed cell types ({listing}). Mesh it with a single type.")
    kind.check_usable_as_cell()
    # Gmsh 2.2 repeats a cell for each group it is in, and converters keep the copies.
    return Block(kind, _without_repeats(np.vstack([b.nodes for b in blocks if b.kind == kind])))


def _without_repeats(elements: Indices) -> Indices:
    keys = np.sort(elements, axis=1)
    order = np.lexsort(keys.T)
    first = np.ones(len(keys), dtype=bool)
    first[order[1:]] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    return elements[first]


def split_by_label(labels: Indices, rows: Indices) -> dict[int, Indices]:
    """The rows that carry each label."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return dict(zip(values.tolist(), np.split(rows[order], starts)[1:], strict=True))


def labelled_group(dim: int, label: int, source: str, sources: int) -> Group:
    """The group for one value of a tag array. With several arrays, a number would be ambiguous."""
    return Group(dim, label) if sources == 1 else Group(dim, None, (f"{source}:{label}",))


def check_size(count: int, things: str) -> None:
    limit = np.iinfo(PETSc.IntType).max
    if count > limit:
        raise InputError(
            f"it claims {count:,} {things}, past this PETSc's index range of {limit:,}."
        )


def check_node_indices(nodes: Indices, num_nodes: int) -> None:
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < num_nodes:
        raise InputError("an element refers to a node that the file does not define.")
