"""Salome's MED through meshio, after a look for what meshio would misread or not explain."""

from pathlib import Path
from typing import Any

from dualsparse._errors import InputError
from dualsparse._meshes.foreign import load
from dualsparse._meshes.formats.through_meshio import content_of, read_file
from dualsparse._meshes.raw_mesh import Block, Content, Group, split_by_label

_READABLE = "PO1 SE2 SE3 TR3 TR6 QU4 QU8 TE4 T10 HE8 H20 PY5 P13 PE6 P15"


def read(path: Path) -> Content:
    with load("h5py").File(path, "r") as file:
        _check(file)
    mesh, _ = read_file("med", path)
    points, blocks, _, _ = content_of(mesh)
    # An element is labelled with a family, which stands for a list of groups.
    members = [
        (Group(kind.dim, None, (name.strip("\0 "),)), Block(kind, rows))
        for (kind, nodes), labels in zip(blocks, mesh.cell_data.get("cell_tags", []), strict=False)
        for family, rows in split_by_label(labels, nodes).items()
        for name in mesh.cell_tags.get(family, [])
    ]
    return Content(points, blocks, members)


def _check(file: Any) -> None:
    mesh, *others = file["ENS_MAA"].values()
    if others:
        raise InputError(f"it holds more than one mesh: {', '.join(file['ENS_MAA'])}.")
    if mesh.attrs.get("REP", 0) != 0:
        raise InputError("its coordinates are cylindrical or spherical. Export Cartesian ones.")
    if mesh.attrs.get("TYP", 0) != 0:
        raise InputError("it is a structured grid. Export it as an unstructured mesh.")

    def check_item(name: str | bytes, item: Any) -> None:
        parent, _, last = item.name.rpartition("/") if isinstance(name, str) else ("", "", "")
        if (
            parent.endswith("/MAI")
            and parent.startswith("/ENS_MAA")
            and last not in _READABLE.split()
        ):
            raise InputError(f"MED's cell type {last} is not supported. Mesh it at first order.")
        if parent.endswith("/GRO") and last == "NOM" and (item[()] < 0).any():
            words = item[()].tobytes().decode(errors="replace").replace("\0", " ").split()
            raise InputError(f"a group's name is not plain ASCII: rename {' '.join(words)!r}.")

    file.visititems(check_item)
