"""Salome's MED, read from its HDF5 arrays.

meshio fails on families with no group, on names with accents and on curved hexahedra.
"""

from pathlib import Path
from typing import Any

import numpy as np

from dualsparse._errors import InputError
from dualsparse._meshes.foreign import load
from dualsparse._meshes.formats.text import readings
from dualsparse._meshes.raw_mesh import (
    SUPPORTED_CELLS,
    Block,
    Content,
    Group,
    Kind,
    split_by_label,
)

_SHAPES = {
    name: shape
    for shape, names in {
        "point": "PO1",
        "interval": "SE2 SE3 SE4",
        "triangle": "TR3 TR6 TR7",
        "quadrilateral": "QU4 QU8 QU9",
        "tetrahedron": "TE4 T10",
        "hexahedron": "HE8 H20 H27",
        "prism": "PE6 P15 P18",
        "pyramid": "PY5 P13",
    }.items()
    for name in names.split()
}


def read(path: Path) -> Content:
    with load("h5py").File(path, "r") as file:
        (name, mesh), *others = file["ENS_MAA"].items()
        if others:
            raise InputError(f"it holds more than one mesh: {', '.join(file['ENS_MAA'])}.")
        if mesh.attrs.get("REP", 0) != 0:
            raise InputError("its coordinates are cylindrical or spherical. Export Cartesian ones.")
        if mesh.attrs.get("TYP", 0) != 0:
            raise InputError("it is a structured grid. Export it as an unstructured mesh.")
        if "NOE" not in mesh:
            mesh, *others = mesh.values()
            if others:
                raise InputError("its mesh changes over time. Export a single time step.")
        families = _families(mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {}))
        blocks, members = [], []
        for cell_type, elements in mesh["MAI"].items():
            if cell_type not in _SHAPES or "NOD" not in elements:
                raise InputError(f"MED's cell type {cell_type} is not supported. {SUPPORTED_CELLS}")
            nodes = _rows(elements["NOD"]).astype(np.int64) - 1
            kind = Kind(_SHAPES[cell_type], nodes.shape[1])
            blocks.append(Block(kind, nodes))
            labelled = split_by_label(elements["FAM"][()], nodes) if "FAM" in elements else {}
            for family, rows in labelled.items():
                for names in families.get(family, []):
                    members.append((Group(kind.dim, None, names), Block(kind, rows)))
        return Content(_rows(mesh["NOE/COO"]).astype(np.float64), blocks, members, "vtk-like")


def _rows(dataset: Any) -> Any:
    return dataset[()].reshape(dataset.attrs["NBR"], -1, order="F")


def _families(section: Any) -> dict[int, list[tuple[str, ...]]]:
    """An element is labelled with a family, which stands for a list of groups."""
    return {
        int(family.attrs["NUM"]): [
            readings(name.tobytes().partition(b"\0")[0].strip()) for name in family["GRO/NOM"][()]
        ]
        for family in section.get("ELEME", {}).values()
        if "GRO" in family
    }
