"""Legacy DOLFIN's XML through meshio, which trusts its counts and takes any file beside it."""

import glob
import re
from pathlib import Path

from dualsparse._errors import InputError
from dualsparse._meshes.formats.text import as_utf8_xml, check_count
from dualsparse._meshes.formats.through_meshio import content_of, read_copies
from dualsparse._meshes.raw_mesh import Content

_DIMENSIONS = {b"triangle": b"2", b"tetrahedron": b"3"}


def read(path: Path) -> Content:
    content = re.sub(rb"(?s)<!--.*?-->", b"", as_utf8_xml(path.read_bytes()))
    cell_types = _values(content, b"mesh", b"celltype")
    if len(cell_types) != 1:
        raise InputError(f"it is not DOLFIN XML with one mesh: it has {len(cell_types)}.")
    if cell_types[0] not in _DIMENSIONS:
        raise InputError(f"DOLFIN XML with {cell_types[0].decode()} cells is not supported.")
    _check_entries(content, b"vertices", b"vertex")
    _check_entries(content, b"cells", cell_types[0])
    files = {"mesh.xml": content}
    for other in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml")):
        tags = as_utf8_xml(other.read_bytes())
        on_cells = _values(tags, b"mesh_function", b"dim") == [_DIMENSIONS[cell_types[0]]]
        if on_cells and _values(tags, b"mesh_function", b"size") == _values(
            content, b"cells", b"size"
        ):
            _check_entries(tags, b"mesh_function", b"entity")
            files["mesh" + other.name.removeprefix(path.stem)] = tags
    return content_of(read_copies("dolfin", files)[0])


def _values(content: bytes, tag: bytes, attribute: bytes) -> list[bytes]:
    return re.findall(rb"<%b\b[^>]*?\s%b\s*=\s*[\"']\s*(\w+)" % (tag, attribute), content)


def _check_entries(content: bytes, parent: bytes, entry: bytes) -> None:
    """meshio leaves whatever was in memory in the place of a missing entry."""
    claimed = sum(map(int, _values(content, parent, b"size")))
    check_count(len(set(_values(content, entry, b"index"))), claimed, f"<{parent.decode()}>")
