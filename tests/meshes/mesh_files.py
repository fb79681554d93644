"""Mesh files for tests: the box [0, 2] × [0, 1] (× [0, 1]), written in many ways."""

import itertools
import struct
from dataclasses import dataclass

from mpi4py import MPI

import meshio
import numpy as np

# Gmsh's element type and its vertices on the unit cell. Each further node is the mean of the
# vertices that a word lists.
GMSH_ELEMENTS = {
    "line": ((1, 8), "0 1", "01"),
    "triangle": ((2, 9), "00 10 01", "01 12 20"),
    "quad": ((3, 10), "00 10 11 01", "01 12 23 30 0123"),
    "tetra": ((4, 11), "000 100 010 001", "01 12 20 30 32 31"),
    "hexahedron": (
        (5, 12),
        "000 100 110 010 001 101 111 011",
        "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    ),
}
FACETS = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}


@dataclass
class Entity:
    dim: int
    gmsh_type: int
    nodes: np.ndarray
    groups: list


@dataclass
class Model:
    points: np.ndarray
    entities: list
    names: dict


def digits(words):
    return [[int(digit) for digit in word] for word in words.split()]


def unit_pieces(shape):
    """The vertices of the elements that fill a unit interval, square or cube."""
    vertices = np.array(digits(GMSH_ELEMENTS[shape][1]))
    dim = vertices.shape[1]
    if shape not in ("triangle", "tetra"):
        return [vertices]
    steps = np.eye(dim, dtype=int)
    return [
        np.cumsum([np.zeros(dim, int), *steps[list(path)]], axis=0)
        for path in itertools.permutations(range(dim))
    ]


def box(shape="triangle", order=1, n=2):
    """Groups: cold (x < 1), Wärme zone (x > 1), both; inlet (x = 0), outlet, ends, cut (x = 1)."""
    dim = unit_pieces(shape)[0].shape[1]
    index = {}

    def entity(shape, pieces, x_range, groups):
        types, _, further = GMSH_ELEMENTS[shape]
        rows = []
        for corner in itertools.product(x_range, *[range(n)] * (dim - 1)):
            for piece in pieces:
                nodes = list(piece + corner)
                nodes += [np.mean([nodes[i] for i in w], axis=0) for w in digits(further)] * (
                    order - 1
                )
                rows.append([index.setdefault(tuple(node), len(index)) for node in nodes])
        return Entity(unit_pieces(shape)[0].shape[1], types[order - 1], np.array(rows), groups)

    sides = [np.insert(piece, 0, 0, axis=1) for piece in unit_pieces(FACETS[shape])]
    entities = [
        entity(FACETS[shape], sides, [0], [1, 6]),
        entity(FACETS[shape], sides, [2 * n], [4, 6]),
        entity(FACETS[shape], sides, [n], [5]),
        entity(shape, unit_pieces(shape), range(n), [1, 3]),
        entity(shape, unit_pieces(shape), range(n, 2 * n), [2, 3]),
    ]
    names = {(dim, 1): "cold", (dim, 2): "Wärme zone", (dim, 3): "both"}
    names |= {(dim - 1, k): v for k, v in {1: "inlet", 4: "outlet", 5: "cut", 6: "ends"}.items()}
    return Model(np.pad(np.array(list(index)) / n, ((0, 0), (0, 3 - dim))), entities, names)


def without_overlaps(model):
    for entity in model.entities:
        del entity.groups[1:]
    return model


def bent(shape):
    """A box of curved cells. The Jacobian determinant is 1 - xy/8, so its size is 15/8."""
    model = without_overlaps(box(shape, order=2, n=1))
    x, y, z = model.points.T
    model.points = np.column_stack([x + y**2 / 4, y + x**2 / 8, z + z.max() * y**2])
    return model


def reordered(shape, nodes, further):
    """Second-order elements whose further nodes lie between the vertices that `further` lists."""
    _, vertices, gmsh_order = GMSH_ELEMENTS[shape]
    first, known = len(vertices.split()), [set(word) for word in gmsh_order.split()]
    return nodes[:, [*range(first), *(first + known.index(set(w)) for w in further.split())]]


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def msh(model, version="4.1", binary=False, tag=lambda index: index + 1, encoding="utf-8"):
    """The bytes of a Gmsh file."""

    def record(layout, *values):
        if binary:
            return struct.pack("<" + layout, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, parts):
        return f"${name}\n".encode() + b"".join(parts) + b"\n" * binary + f"$End{name}\n".encode()

    names = [f'{d} {k} "{name}"\n'.encode(encoding) for (d, k), name in model.names.items()]
    body = _sections_41 if version == "4.1" else _sections_22
    sections = {
        "MeshFormat": [f"{version} {binary:d} 8\n".encode(), b"\1\0\0\0" * binary],
        "PhysicalNames": [b"%d\n" % len(names), *names],
        **body(model, record, tag, binary),
    }
    return b"".join(section(name, parts) for name, parts in sections.items())


def _sections_41(model, record, tag, _binary):
    entities = sorted(model.entities, key=lambda entity: entity.dim)
    tags = [tag(i) for i in range(len(model.points))]
    count = sum(len(entity.nodes) for entity in entities)
    numbers = itertools.count(1)
    described = [record("4Q", *[sum(e.dim == dim for e in entities) for dim in range(4)])]
    elements = [record("4Q", len(entities), count, 1, count)]
    for k, e in enumerate(entities, start=1):
        groups = len(e.groups)
        described.append(record(f"i6dQ{groups}iQ", k, 0, 0, 0, 2, 1, 1, groups, *e.groups, 0))
        elements.append(record("3iQ", e.dim, k, e.gmsh_type, len(e.nodes)))
        elements += [record(f"{len(r) + 1}Q", next(numbers), *map(tag, r)) for r in e.nodes]
    nodes = [
        record("4Q", 1, len(tags), min(tags), max(tags)),
        record("3iQ", entities[-1].dim, len(entities), 0, len(tags)),
        *[record("Q", t) for t in tags],
        *[record("3d", *point) for point in model.points],
    ]
    return {"Entities": described, "Nodes": nodes, "Elements": elements}


def _sections_22(model, record, tag, binary):
    nodes = [record("i3d", tag(i), *point) for i, point in enumerate(model.points)]
    elements = []
    for k, entity in enumerate(model.entities, start=1):
        for row, group in itertools.product(entity.nodes, entity.groups or [0]):
            number = len(elements) + 1
            head = (entity.gmsh_type, 1, 2, number) if binary else (number, entity.gmsh_type, 2)
            elements.append(record(f"{len(row) + 6}i", *head, group, k, *map(tag, row)))
    return {
        "Nodes": [b"%d\n" % len(nodes), *nodes],
        "Elements": [b"%d\n" % len(elements), *elements],
    }


def as_meshio(model, label="region"):
    """A first-order model, with each element's first group as cell data."""
    shapes = {types[0]: shape for shape, (types, _, _) in GMSH_ELEMENTS.items()}
    cells, labels = [], []
    for gmsh_type, entities in itertools.groupby(model.entities, lambda e: e.gmsh_type):
        entities = list(entities)
        cells.append((shapes[gmsh_type], np.vstack([e.nodes for e in entities])))
        labels.append(np.concatenate([np.full(len(e.nodes), e.groups[0]) for e in entities]))
    return meshio.Mesh(model.points, cells, cell_data={label: labels})


def on_first_rank(action):
    if MPI.COMM_WORLD.rank == 0:
        action()
    MPI.COMM_WORLD.Barrier()


def save(path, content):
    """Write text, bytes or a meshio mesh, once for all ranks."""
    if isinstance(content, str):
        content = content.encode()
    if isinstance(content, bytes):
        on_first_rank(lambda: path.write_bytes(content))
    else:
        on_first_rank(lambda: content.write(path))
    return path
