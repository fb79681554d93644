"""Medit's format.

The text is parsed here, because meshio reads no curved cells, rounds version 1 to single precision
and depends on where the lines break.
"""

import re
import struct
from pathlib import Path

import numpy as np

from dualsparse._errors import InputError
from dualsparse._meshes.formats.text import check_count, integers, numbers_by_line, read_text
from dualsparse._meshes.formats.through_meshio import content_of, read_copies
from dualsparse._meshes.raw_mesh import SUPPORTED_CELLS, Block, Content, Kind, numbered_groups
from dualsparse._parallel import Array

_KINDS = {
    "Edges": Kind("interval", 2),
    "EdgesP2": Kind("interval", 3),
    "Triangles": Kind("triangle", 3),
    "TrianglesP2": Kind("triangle", 6),
    "Quadrilaterals": Kind("quadrilateral", 4),
    "QuadrilateralsQ2": Kind("quadrilateral", 9),
    "Tetrahedra": Kind("tetrahedron", 4),
    "TetrahedraP2": Kind("tetrahedron", 10),
    "Hexahedra": Kind("hexahedron", 8),
    "Hexaedra": Kind("hexahedron", 8),
    "HexahedraQ2": Kind("hexahedron", 27),
    "Prisms": Kind("prism", 6),
    "Pyramids": Kind("pyramid", 5),
}
# Hints for remeshing, links to the CAD model, and fields.
_HARMLESS = re.compile(
    r"MeshVersionFormatted|Corners|Ridges|AngleOfCornerBound|BoundingBox|Time|Iterations"
    r"|(Required|Normal|Tangent|SubDomainFrom|SolAt|Parallel)\w+|\w+OnGeometric\w+"
)
# The codes of curved cells, polygons and polyhedra in binary files. meshio skips them.
_SKIPPED_CELLS = {24, 25, 27, 30, 33, 46, 47, *range(86, 94), *range(96, 104)}
_END = 54


def read_text_file(path: Path) -> Content:
    text = re.sub(rb"#.*", b"", read_text(path))
    if text.lstrip().startswith(b"MFEM"):
        raise InputError("it is in MFEM's own format, not Medit's. In MFEM, save it as VTK.")
    if not re.search(rb"MeshVersionFormatted", text):
        raise InputError("it is not a Medit mesh: it has no MeshVersionFormatted.")
    text = re.sub(rb"\n\s*(?:Identifier|Geometry)\s+.*", b"", text)  # each has a line of free text
    text, *after_end = re.split(rb"\sEnd(?!\S)", text, maxsplit=1)
    if after_end and b"Vertices" in after_end[0]:
        raise InputError("it holds more than one mesh.")
    parts = re.split(rb"\s([A-Za-z]\w*)", b" " + text)
    dim, points, blocks, members = 0, np.empty((0, 3)), [], []
    for keyword, body in zip(map(bytes.decode, parts[1::2]), parts[2::2], strict=True):
        section = f"{keyword} section"
        if keyword == "Dimension":
            dim = int(body)
        elif keyword == "Vertices":
            if len(points) or dim not in (2, 3):
                raise InputError("it needs a Dimension of 2 or 3, and then one Vertices section.")
            points = _rows(body, dim + 1, section)[:, :dim]
        elif kind := _KINDS.get(keyword):
            rows = integers(_rows(body, kind.num_nodes + 1, section), section)
            blocks.append(Block(kind, rows[:, :-1] - 1))
            members += numbered_groups(blocks[-1], rows[:, -1])
        elif not _HARMLESS.fullmatch(keyword):
            raise InputError(f"Medit's keyword {keyword} is not supported. {SUPPORTED_CELLS}")
    return Content(points, blocks, members, "vtk-like")


def _rows(body: bytes, width: int, section: str) -> Array:
    values, counts = numbers_by_line(body, section)
    if not len(values):
        raise InputError(f"it is truncated: its {section} is empty.")
    if len(values) == 1 + values[0] * counts[-1] and counts[-1] > width:
        raise InputError(
            f"its {section} has {counts[-1]} numbers for each entry, where {width} belong. "
            "If Gmsh wrote it with curved cells, save it as .msh instead."
        )
    check_count((len(values) - 1) // width, int(values[0]), section)
    return values[1:].reshape(-1, width)


def read_binary_file(path: Path) -> Content:
    content = path.read_bytes()
    byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(content[:4])
    if byte_order is None:
        raise InputError("it is not a binary Medit mesh.")
    (version,) = struct.unpack_from(byte_order + "i", content, 4)
    link = byte_order + ("ii" if version < 3 else "iq")  # a keyword, and where the next one is
    position = 8
    while (code := struct.unpack_from(byte_order + "i", content, position)[0]) != _END:
        if code in _SKIPPED_CELLS:
            raise InputError(
                f"it has curved cells or polyhedra (keyword {code}), which are not read from "
                "binary Medit files. Save it as text, with the suffix .mesh."
            )
        following = struct.unpack_from(link, content, position)[1]
        if not position < following < len(content):
            break
        position = following
    return content_of(read_copies("medit", {"mesh.meshb": content})[0])
