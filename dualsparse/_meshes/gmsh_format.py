"""Gmsh's formats 2.2 and 4.1.

They are parsed here because Gmsh itself can run a file as a script, and meshio loses overlapping
groups and fails on elements that are in no group.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dualsparse._errors import InputError
from dualsparse._meshes.decoding import readings, without_byte_order_mark
from dualsparse._meshes.gmsh_sections import Numbers, split_sections
from dualsparse._meshes.raw_mesh import (
    SUPPORTED_CELLS,
    Block,
    Group,
    Indices,
    Kind,
    RawMesh,
    assemble,
    split_by_label,
)
from dualsparse._parallel import Array

_INT, _SIZE, _DOUBLE = "<i4", "<u8", "<f8"
_TYPE_NUMBERS = {  # shape: {Gmsh's element type: nodes}
    "point": {15: 1},
    "interval": {1: 2, 8: 3},
    "triangle": {2: 3, 9: 6},
    "quadrilateral": {3: 4, 16: 8, 10: 9},
    "tetrahedron": {4: 4, 11: 10},
    "hexahedron": {5: 8, 17: 20, 12: 27},
    "prism": {6: 6, 18: 15, 13: 18},
    "pyramid": {7: 5, 19: 13, 14: 14},
}
_KINDS = {
    number: Kind(shape, num_nodes)
    for shape, types in _TYPE_NUMBERS.items()
    for number, num_nodes in types.items()
}

type Elements = Iterator[tuple[Block, list[int]]]  # by node tag, with their physical groups
type Physicals = dict[tuple[int, int], list[int]]  # by dimension and tag of the model entity


def recognises(start: bytes) -> bool:
    return without_byte_order_mark(start).lstrip().startswith((b"$MeshFormat", b"$Comments"))


def read(path: Path) -> RawMesh:
    content = without_byte_order_mark(path.read_bytes())
    if not recognises(content):
        raise InputError("it is not a Gmsh mesh: it does not begin with $MeshFormat.")
    sections = split_sections(content)
    del content
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"it is truncated or incomplete: there is no ${name} section.")
    version, binary = _version_and_encoding(sections["MeshFormat"])

    def numbers(name: str) -> Numbers:
        return Numbers(name, sections.pop(name), binary)

    if version == "4.1":
        physicals: Physicals = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                physicals |= _physicals_41(numbers(name))
        tags, points = _nodes_41(numbers("Nodes"))
        elements = _elements_41(numbers("Elements"), physicals)
    else:
        tags, points = _nodes_22(numbers("Nodes"))
        elements = _elements_22(numbers("Elements"))
    return _link(tags, points, elements, _names(sections.get("PhysicalNames", b"")))


def _version_and_encoding(header: bytes) -> tuple[str, bool]:
    fields = re.match(rb"\s*([\d.]+)\s+([01])\s+(\d+)\s", header)
    if not fields:
        raise InputError("its $MeshFormat section is damaged.")
    version, binary = fields[1].decode(), fields[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"Gmsh's format {version} is not supported. Save it as 4.1 or 2.2.")
    if binary and (fields[3] != b"8" or b"\1\0\0\0" not in header):
        raise InputError("it is binary, but not 64-bit little-endian. Save it as text.")
    return version, binary


def _names(section: bytes) -> dict[tuple[int, int], tuple[str, ...]]:
    entries = re.findall(rb'(\d)[ \t]+-?(\d+)[ \t]+"([^\r\n]*)"', section)
    return {(int(dim), int(number)): readings(name) for dim, number, name in entries if name}


def _link(
    tags: Indices, points: Array, elements: Elements, names: dict[tuple[int, int], tuple[str, ...]]
) -> RawMesh:
    """Replace node tags, which may have any gaps, by indices, and group numbers by groups."""
    sorted_tags, order = np.unique(tags, return_index=True)
    if not np.array_equal(
        points[order][np.searchsorted(sorted_tags, tags)], points, equal_nan=True
    ):
        raise InputError("two different nodes have the same tag.")
    blocks, members = [], []
    for (kind, node_tags), numbers in elements:
        nodes = np.searchsorted(sorted_tags, node_tags)
        if len(tags):
            nodes[sorted_tags.take(nodes, mode="clip") != node_tags] = -1
        blocks.append(Block(kind, nodes))
        for number in map(abs, numbers):  # the sign is an orientation
            members.append((Group(kind.dim, number, names.get((kind.dim, number), ())), blocks[-1]))
    return assemble(points[order], blocks, members, "gmsh")


def _kind(element_type: int) -> Kind:
    if element_type not in _KINDS:
        raise InputError(f"Gmsh's element type {element_type} is not supported. {SUPPORTED_CELLS}")
    return _KINDS[element_type]


def _physicals_41(section: Numbers) -> Physicals:
    partitioned = section.name == "PartitionedEntities"
    if partitioned:
        _, num_ghosts = section.integers(_SIZE, 2)
        section.take(_INT, 2 * num_ghosts)
    physicals = {}
    for dim, count in enumerate(section.integers(_SIZE, 4)):
        for _ in range(count):
            (tag,) = section.integers(_INT, 1)
            parent_dim = dim
            if partitioned:
                parent_dim, _ = section.integers(_INT, 2)
                section.counted()  # partitions
            section.take(_DOUBLE, 6 if dim else 3)  # bounding box
            numbers = section.counted()
            # A cut between partitions carries the numbers of what it cuts.
            physicals[dim, tag] = numbers if parent_dim == dim else []
            if dim:
                section.counted()  # boundary
    return physicals


def _nodes_41(section: Numbers) -> tuple[Indices, Array]:
    num_blocks, total, _, _ = section.integers(_SIZE, 4)
    section.check_claim(total, "nodes")
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(num_blocks):
        dim, _, parametric = section.integers(_INT, 3)
        (count,) = section.integers(_SIZE, 1)
        width = 3 + abs(dim) * bool(parametric)
        tags.append(section.take(_SIZE, count))
        points.append(section.take(_DOUBLE, count * width).reshape(count, width)[:, :3])
    section.check_finished()
    if sum(map(len, tags)) != total:
        raise section.damaged(f"does not hold the {total:,} nodes that its header claims")
    return np.concatenate(tags), np.vstack(points)


def _elements_41(section: Numbers, physicals: Physicals) -> Elements:
    num_blocks, total, _, _ = section.integers(_SIZE, 4)
    section.check_claim(total, "elements")
    for _ in range(num_blocks):
        dim, entity, element_type = section.integers(_INT, 3)
        (count,) = section.integers(_SIZE, 1)
        kind = _kind(element_type)
        rows = section.take(_SIZE, count * (1 + kind.num_nodes)).reshape(count, 1 + kind.num_nodes)
        yield Block(kind, rows[:, 1:]), physicals.get((dim, entity), [])
    section.check_finished()


def _nodes_22(section: Numbers) -> tuple[Indices, Array]:
    count = section.text_count()
    section.check_claim(count, "nodes")
    if section.binary:
        records = section.take(f"{_INT}, 3{_DOUBLE}", count)
        tags, points = records["f0"], records["f1"]
    else:
        rows = section.take(_DOUBLE, 4 * count).reshape(count, 4)
        tags, points = rows[:, 0], rows[:, 1:]
    section.check_finished()
    return tags, points


def _elements_22(section: Numbers) -> Elements:
    remaining = section.text_count()
    section.check_claim(remaining, "elements")
    while remaining > 0:
        if section.binary:
            element_type, count, num_tags = section.peek(_INT, 3).tolist()
        else:
            count, (_, element_type, num_tags) = 1, section.peek(_INT, 3).tolist()
        kind = _kind(element_type)
        if num_tags < 0:
            raise section.damaged("has a negative number of tags")
        width = num_tags + kind.num_nodes
        if count != 1:  # a header, then a number and a record for each element
            section.take(_INT, 3)
            rows = section.take(_INT, count * (1 + width)).reshape(count, 1 + width)
        elif section.binary:
            rows = _take_alike(section, 4 + width, slice(0, 3))
        else:
            rows = _take_alike(section, 3 + width, slice(1, 3))
        remaining -= len(rows)
        numbers = rows[:, -width] if num_tags else np.zeros(len(rows), np.int64)
        for number, nodes in split_by_label(numbers, rows[:, -kind.num_nodes :]).items():
            yield Block(kind, nodes), [number] if number else []
    section.check_finished()


def _take_alike(section: Numbers, width: int, header: slice) -> Indices:
    """Take a run of records with the same header at once: a loop over elements would be slow."""
    count = max(1, min(section.remaining(_INT) // width, 1024))
    headers = section.peek(_INT, count * width).reshape(count, width)[:, header]
    count = int(np.logical_and.accumulate((headers == headers[0]).all(axis=1)).sum())
    return section.take(_INT, count * width).reshape(count, width)
