"""The formats that meshio reads, and how each of them stores groups."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dualsparse._errors import InputError
from dualsparse._meshes.decoding import readings, without_byte_order_mark
from dualsparse._meshes.foreign import failures_as_input_errors, load
from dualsparse._meshes.raw_mesh import (
    SUPPORTED_CELLS,
    Block,
    Group,
    Kind,
    RawMesh,
    assemble,
    labelled_group,
    split_by_label,
)


class _Format(NamedTuple):
    title: str
    module: str
    suffixes: tuple[str, ...]
    plain_text: bool = False
    last_word: str = ""  # without it, meshio returns part of a truncated file or never returns


_FORMATS = [
    _Format("Abaqus", "abaqus", (".inp",), plain_text=True),
    _Format("DOLFIN XML", "dolfin", (".xml",)),
    _Format("Exodus", "exodus", (".e", ".exo", ".ex2")),
    _Format("MED", "med", (".med",)),
    _Format("Medit", "medit", (".mesh",), plain_text=True, last_word="End"),
    _Format("Medit", "medit", (".meshb",)),
    _Format("Nastran", "nastran", (".bdf", ".nas", ".fem"), plain_text=True, last_word="ENDDATA"),
    _Format("Netgen", "netgen", (".vol",), plain_text=True, last_word="endmesh"),
    _Format("SU2", "su2", (".su2",), plain_text=True),
    _Format("VTK", "vtk", (".vtk",)),
    _Format("VTU", "vtu", (".vtu",)),
    _Format("XDMF", "xdmf", (".xdmf", ".xmf")),
]
_BY_SUFFIX = {suffix: entry for entry in _FORMATS for suffix in entry.suffixes}
_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}

type Members = Iterator[tuple[Group, Block]]


def read(path: Path) -> RawMesh:
    if path.suffix.lower() not in _BY_SUFFIX:
        known = " ".join(sorted([".msh", *_BY_SUFFIX]))
        raise InputError(f"it is not a mesh in a known format. The known suffixes are {known}.")
    file_format = _BY_SUFFIX[path.suffix.lower()]
    with failures_as_input_errors(file_format.title):
        mesh = _read_with_meshio(path, file_format)
        blocks = [_block(cells.type, cells.data) for cells in mesh.cells]
        groups = _med_families if file_format.module == "med" else _labelled
        members = [*groups(mesh, blocks), *_cell_sets(mesh, blocks)]
        return assemble(np.asarray(mesh.points, dtype=np.float64), blocks, members, "vtk")


def _read_with_meshio(path: Path, file_format: _Format) -> Any:
    # `meshio.read` would print and exit on a damaged file.
    reader = getattr(load("meshio"), file_format.module).read
    if file_format.module == "vtk":
        return _read_legacy_vtk(reader, path)
    if file_format.plain_text:
        content = _tidy_text(path.read_bytes(), file_format)
    elif file_format.module == "medit" and not path.suffix.islower():
        content = path.read_bytes()  # meshio takes only a lower-case suffix for binary
    else:
        return reader(str(path))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + path.suffix.lower())
        copy.write_bytes(content)
        return _read_abaqus(reader, copy) if file_format.module == "abaqus" else reader(str(copy))


def _tidy_text(content: bytes, file_format: _Format) -> bytes:
    """ASCII with Unix line ends. Other bytes are escaped, for `_names` to decode."""
    content = without_byte_order_mark(content).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not re.search(rb"\n[ \t]*" + file_format.last_word.encode(), content):
        ending = file_format.last_word or "line break"
        raise InputError(f"it is truncated or not {file_format.title}: it has no {ending}.")
    if file_format.module == "nastran" and b"BEGIN BULK" not in content:
        content = b"BEGIN BULK\n" + content  # Gmsh writes the bulk data alone
    return content.decode("ascii", errors="backslashreplace").encode()


def _read_legacy_vtk(reader: Any, path: Path) -> Any:
    """meshio returns the cells that it got to, however many the file announces."""
    mesh = reader(str(path))
    announced = re.search(rb"\nCELL_TYPES +(\d+)", path.read_bytes())
    if announced and int(announced[1]) != sum(map(len, mesh.cells)):
        raise InputError("it is truncated, or some of its cells are of an unsupported type.")
    return mesh


def _read_abaqus(reader: Any, path: Path) -> Any:
    """Work around the parts of an input deck that meshio misreads without a word."""
    text = path.read_text()

    def find(pattern: str) -> list[str]:
        return re.findall(pattern, text, re.IGNORECASE | re.MULTILINE)

    if len(find(r"^\*node *(?:,|$)")) > 1 or len(find(r"^\*instance")) > 1 or find(r"^\*include"):
        raise InputError("Abaqus decks with several parts or with *INCLUDE are not supported.")
    mesh = reader(str(path))
    headers = find(r"^\*element *,.*")
    owners = [re.findall(r"elset *= *([^,]*[^,\s])", line, re.IGNORECASE) for line in headers]
    for name in dict.fromkeys(name for names in owners for name in names):
        mesh.cell_sets[name] = [
            np.arange(len(cells) if name in names else 0)
            for cells, names in zip(mesh.cells, owners, strict=True)
        ]
    for set_of_sets in find(r"^\*elset *,.*?elset *= *([^,\n]*[^,\s]).*\n *[a-z_]"):
        mesh.cell_sets.pop(set_of_sets, None)
    return mesh


def _names(name: str) -> tuple[str, ...]:
    return readings(
        re.sub(
            rb"\\x([89a-f][0-9a-f])", lambda code: bytes.fromhex(code[1].decode()), name.encode()
        )
    )


def _block(cell_type: str, nodes: Any) -> Block:
    shape = _SHAPES.get(cell_type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789"))
    if shape is None:
        raise InputError(f"{cell_type} cells are not supported. {SUPPORTED_CELLS}")
    return Block(Kind(shape, nodes.shape[1]), nodes.astype(np.int64))


def _labelled(mesh: Any, blocks: list[Block]) -> Members:
    """Groups from integer cell data."""
    arrays = {
        source: labels
        for source, labels in mesh.cell_data.items()
        if all(part.dtype.kind in "iu" and part.size == len(part) for part in labels)
        and not source.startswith("vtk")
    }
    if "gmsh:physical" in arrays:
        arrays = {"gmsh:physical": arrays["gmsh:physical"]}
    names = {tuple(np.ravel(key)): _names(name) for name, key in mesh.field_data.items()}
    for source, labels in arrays.items():
        for (kind, nodes), part in zip(blocks, labels, strict=True):
            for label, rows in split_by_label(part.ravel(), nodes).items():
                group = labelled_group(kind.dim, label, source, len(arrays))
                group = group._replace(names=group.names or names.get((label, kind.dim), ()))
                yield group, Block(kind, rows)


def _med_families(mesh: Any, blocks: list[Block]) -> Members:
    """MED labels an element with a family, which stands for a list of groups."""
    for (kind, nodes), families in zip(blocks, mesh.cell_data.get("cell_tags", []), strict=False):
        for family, rows in split_by_label(families, nodes).items():
            for name in mesh.cell_tags.get(family, []):
                yield Group(kind.dim, None, (name.strip("\0 "),)), Block(kind, rows)


def _cell_sets(mesh: Any, blocks: list[Block]) -> Members:
    for name, selections in mesh.cell_sets.items():
        # A set lists nothing for the blocks that follow it in the file.
        for (kind, nodes), rows in zip(blocks, selections, strict=False):
            if len(rows):
                yield Group(kind.dim, None, _names(name)), Block(kind, nodes[rows])
