"""Nastran's bulk data.

meshio skips includes, local axes and elements in large fields, and pyNastran needs NumPy 1.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from dualsparse._errors import InputError
from dualsparse._meshes.formats.axes import cartesian, frame
from dualsparse._meshes.formats.nastran_cards import cards, real
from dualsparse._meshes.formats.text import quoted
from dualsparse._meshes.raw_mesh import (
    SUPPORTED_CELLS,
    Block,
    Content,
    Kind,
    Numbering,
    check_shells,
    numbered_groups,
)
from dualsparse._parallel import Array

_ELEMENTS = {  # the shape, and the most nodes that it can have
    card: Kind(shape, count)
    for shape, count, names in [
        ("interval", 2, "CBAR CBEAM CROD CTUBE CGAP CBUSH CBUSH1D"),
        ("triangle", 3, "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3"),
        ("triangle", 6, "CTRIA6 CTRIAX CTRAX6 CTRIAX6 CPLSTN6 CPLSTS6"),
        ("quadrilateral", 4, "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4"),
        ("quadrilateral", 8, "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8"),
        ("quadrilateral", 9, "CQUAD CQUAD9 CQUADX"),
        ("tetrahedron", 10, "CTETRA"),
        ("hexahedron", 20, "CHEXA"),
        ("prism", 15, "CPENTA"),
        ("pyramid", 13, "CPYRAM CPYRA"),
    ]
    for card in names.split()
}
_AROUND_THE_EDGE = ("CTRAX6", "CTRIAX6")  # vertices and further nodes take turns
# The names of elements begin with C. These have no area or volume, or are no elements at all.
_HARMLESS = re.compile(
    r"C(ELAS|DAMP|MASS|ONM|ONV|ONROD|ONTACT|ONTPRM|ORD|HBDY|VISC|BEND|BEAM3|BUSH|WELD|FAST|SEAM"
    r"|AERO|LOAD|SET|BARAO|REEP|MFREE|GAPG|JOINT)\w*"
)
_MAKES_MESH = re.compile(r"C\w+|EGRID|GRID[BFGSU]|SEBULK|SELOC|SEMPLN|INSTNCE|RELOC")

type Systems = dict[int, tuple[str, list[bytes]]]


def read(path: Path) -> Content:
    grids: list[tuple[int, int, float, float, float]] = []
    elements: dict[Kind, list[list[int]]] = defaultdict(list)
    systems: Systems = {}
    default_system = 0
    for name, fields in cards(path):
        fields += [b""] * 22
        try:
            if name == "GRID":
                x, y, z = map(real, fields[2:5])
                grids.append((int(fields[0]), int(fields[1] or -1), x, y, z))
            elif name in _ELEMENTS:
                kind, nodes = _element(name, fields)
                elements[kind].append([int(fields[1] or -1), *nodes])
            elif name == "GRDSET":
                default_system = int(fields[1] or 0)
            elif re.fullmatch(r"CORD\d\w+", name):
                systems[int(fields[0])] = name, fields
                if name.startswith("CORD1") and fields[4]:
                    systems[int(fields[4])] = name, fields
            elif _MAKES_MESH.fullmatch(name) and not _HARMLESS.fullmatch(name):
                raise InputError(f"Nastran's card {name} is not supported. {SUPPORTED_CELLS}")
        except InputError:
            raise
        except ValueError:
            card = quoted(b",".join([name.encode(), *fields]).rstrip(b","))
            raise InputError(f"its card {card} has a field that is not a number.") from None

    table = np.array(grids).reshape(-1, 5)
    points, used = table[:, 2:], np.where(table[:, 1] < 0, default_system, table[:, 1])
    for system in np.unique(used):
        points[used == system] = _to_basic(points[used == system], int(system), systems)
    numbering = Numbering.of_nodes(table[:, 0].astype(np.int64), points)
    blocks, members = [], []
    for kind, records in elements.items():
        rows = np.array(records)
        blocks.append(Block(kind, numbering.find(rows[:, 1:])))
        labelled = rows[:, 0] >= 0
        members += numbered_groups(Block(kind, blocks[-1].nodes[labelled]), rows[labelled, 0])
    check_shells(blocks, blocks)
    return Content(points, blocks, members)


def _element(name: str, fields: list[bytes]) -> tuple[Kind, list[int]]:
    largest = _ELEMENTS[name]
    nodes = [int(field or 0) for field in fields[2 : 2 + largest.num_nodes]]
    if name in _AROUND_THE_EDGE:
        nodes = nodes[::2] + nodes[1::2]
    if largest.dim == 1 and not nodes[1]:  # a spring to the ground
        return Kind("point", 1), nodes[:1]
    while len(nodes) > largest.num_vertices and not nodes[-1]:
        nodes.pop()
    if not all(nodes):
        raise InputError(f"its {name} {int(fields[0])} leaves out some of its nodes.")
    return Kind(largest.shape, len(nodes)), nodes


def _to_basic(points: Array, system: int, systems: Systems) -> Array:
    if system == 0:
        return points
    if system not in systems:
        raise InputError(f"a GRID uses the coordinate system {system}, which no CORD card defines.")
    name, fields = systems[system]
    if name not in ("CORD2R", "CORD2C", "CORD2S"):
        raise InputError(
            f"Nastran's card {name} is not supported. Export the nodes in global axes."
        )
    others = {number: card for number, card in systems.items() if number != system}
    given = np.array([real(field) for field in fields[2:11]]).reshape(3, 3)
    origin, on_z, in_xz = _to_basic(given, int(fields[1] or 0), others)
    axes = frame(on_z - origin, in_xz - origin, f"{name} {system}")[[1, 2, 0]]
    if name == "CORD2S":  # the angle from the pole comes first
        points = np.column_stack([points[:, 0], points[:, 2], 90 - points[:, 1]])
    return origin + cartesian(points, name[-1]) @ axes
