"""XDMF as DOLFINx writes it: one grid of cells, then grids of tags. Each rank reads a slice.

The slices come through h5py, since `XDMFFile` can fail on some ranks only, and opens the HDF5 file
that is named like the XDMF file instead of the one that it refers to.
"""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dualsparse._errors import InputError
from dualsparse._meshes.foreign import failures_as_input_errors, load
from dualsparse._meshes.raw_mesh import (
    Block,
    Indices,
    Kind,
    RawMesh,
    check_size,
    labelled_group,
    split_by_label,
)

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "triangle": "triangle",
    "quadrilateral": "quadrilateral",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_BEST_COMPRESSION = 1032  # of deflate


def is_uniform(path: Path) -> bool:
    """Whether `read_share` can read the file. Also checks the sizes that any XDMF file claims."""
    with failures_as_input_errors("XDMF"):
        root = ElementTree.parse(path).getroot()
        for item in root.iterfind("Domain/Grid/*/DataItem[@Dimensions]"):
            _check_claim(path, item)
        grids = _grids(root)
        return (
            bool(grids)
            and _shape(grids[0]) is not None
            and grids[0].find("Geometry[@GeometryType]") is not None
            and all(item.get("Format") in ("HDF", "XML") for item in root.iter("DataItem"))
        )


def read_share(path: Path, rank: int, size: int) -> RawMesh:
    def share(grid: Element, child: str) -> NDArray[Any]:
        (item,) = grid.findall(f"{child}/DataItem")
        rows = _dimensions(item)[0]
        return _read_rows(path, item, slice(rows * rank // size, rows * (rank + 1) // size))

    def elements(grid: Element) -> Block:
        nodes = _integers(share(grid, "Topology"), "node indices")
        return Block(Kind(_shape(grid) or "", nodes.shape[1]), nodes)

    with failures_as_input_errors("XDMF"):
        grids = _grids(ElementTree.parse(path).getroot())
        if any(grid.find("Geometry") is not None for grid in grids[1:]):
            raise InputError("it holds more than one mesh.")
        cells = elements(grids[0])
        cells.kind.check_usable_as_cell()
        tag_arrays = [
            (grid, cells if grid is grids[0] else elements(grid), attribute)
            for grid in grids
            for attribute in grid.iterfind("Attribute[@Center='Cell']")
            # DOLFINx does not mark its tags as integers, but gives them grids of their own.
            if grid is not grids[0] or _holds_integers(attribute)
        ]
        groups = {}
        for grid, block, attribute in tag_arrays:
            name, dim = attribute.attrib["Name"], block.kind.dim
            labels = _integers(share(grid, f'Attribute[@Name="{name}"]'), f"tags {name!r}")
            sources = sum(other.kind.dim == dim for _, other, _ in tag_arrays)
            labels = labels.reshape(len(block.nodes))
            for label, vertices in split_by_label(labels, block.vertices).items():
                groups[labelled_group(dim, label, name, sources)] = vertices
        return RawMesh(share(grids[0], "Geometry").astype(np.float64), cells, groups, "vtk")


def _grids(root: Element) -> list[Element]:
    return root.findall("Domain/Grid[@GridType='Uniform'][Topology]")


def _shape(grid: Element) -> str | None:
    topology_type = grid.findall("Topology")[0].get("TopologyType", "")
    return _SHAPES.get(topology_type.lower().partition("_")[0])


def _holds_integers(attribute: Element) -> bool:
    (item,) = attribute.findall("DataItem")
    return item.get("NumberType", item.get("DataType")) in ("Int", "UInt")


def _integers(values: NDArray[Any], things: str) -> Indices:
    if (values != np.round(values)).any():
        raise InputError(f"its {things} are not integers.")
    return values.astype(np.int64)


def _dimensions(item: Element) -> tuple[int, ...]:
    return tuple(map(int, item.attrib["Dimensions"].split()))


def _hdf_location(path: Path, item: Element) -> tuple[Path, str]:
    file_name, _, dataset = (item.text or "").strip().rpartition(":")
    return path.resolve().parent / file_name, dataset


def _check_claim(path: Path, item: Element) -> None:
    dimensions = _dimensions(item)
    check_size(dimensions[0], "nodes or cells")
    if item.get("Format") == "HDF":
        data_file, _ = _hdf_location(path, item)
        if not data_file.is_file():
            raise InputError(f"its data file '{data_file}' is missing.")
        if math.prod(dimensions) > _BEST_COMPRESSION * data_file.stat().st_size:
            raise InputError(
                f"it claims {dimensions[0]:,} nodes or cells, more than '{data_file}' can hold."
            )


def _read_rows(path: Path, item: Element, rows: slice) -> NDArray[Any]:
    dimensions = _dimensions(item)
    if item.get("Format") == "XML":
        return np.fromstring(item.text or "", sep=" ").reshape(dimensions)[rows]
    data_file, name = _hdf_location(path, item)
    with load("h5py").File(data_file, "r") as file:
        if file[name].shape != dimensions:
            raise InputError(
                f"it claims the shape {dimensions} for {name}, "
                f"but '{data_file}' holds {file[name].shape}."
            )
        return file[name][rows]
