"""XDMF with its arrays in HDF5, which DOLFINx writes in parallel through MPI-IO."""

import copy
import math
import os
from contextlib import suppress
from functools import cache
from itertools import batched
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh

from dualsparse._dolfinx import cell_nodes, coordinate_map
from dualsparse._errors import InputError
from dualsparse._files.frames import Frames
from dualsparse._files.geometry import geometry_element, on_geometry_nodes
from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.writer import write_file
from dualsparse._parallel import all_or_none, on_root

_HDF5_OVERHEAD = 1 << 16  # bytes; a generous allowance for the file's own tables
_ARRAY_OVERHEAD = 1 << 10
# DOLFINx rewrites all of its XML after each array, so a long series starts afresh now and then.
_STEPS_PER_DRAFT = 32


def write_xdmf(
    comm: MPI.Comm,
    target: Path,
    mesh: Mesh,
    fields: dict[str, fem.Function],
    frames: Frames | None = None,
) -> None:
    """The mesh and `fields` are stored once, and shown at the time of each frame."""
    if coordinate_map(mesh).degree > 2:
        raise InputError(f"cannot write {target}: XDMF has no cells above second order; use .vtu")
    if ":" in target.name:
        raise InputError(f"cannot write {target}: XDMF cannot refer to a file name with a colon")
    arrays = writable_path(comm, target.with_suffix(".h5"))
    with replacing(comm, target) as new_index, replacing(comm, arrays) as new_arrays:
        # DOLFINx derives the name of the HDF5 file from that of the XML file.
        draft, draft_arrays = Path(f"{new_arrays}.xdmf"), Path(f"{new_arrays}.h5")

        def finish() -> None:
            write_file(new_index, [_index(drafts, arrays.name, frames)])
            with draft_arrays.open("r+b") as file:
                os.fsync(file.fileno())
            draft_arrays.replace(new_arrays)

        try:
            shapes = [field.ufl_shape for field in fields.values()]
            shapes += [*frames.shapes.values()] * len(frames.times) if frames else []
            _rehearse(comm, draft_arrays, mesh, sum(map(math.prod, shapes)))
            drafts = _write_drafts(comm, draft, mesh, fields, frames)
            on_root(comm, finish)
        finally:
            for path in (draft, draft_arrays) if comm.rank == 0 else ():
                with suppress(OSError):
                    path.unlink()


def _rehearse(comm: MPI.Comm, path: Path, mesh: Mesh, field_count: int) -> None:
    """Meet a full disk, or a rank that cannot write, here: parallel HDF5 would hang on them."""
    points = mesh.geometry.index_map().size_global
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    size = 8 * (points * (3 + field_count) + cells * geometry_element(mesh).dim)
    size += _HDF5_OVERHEAD + _ARRAY_OVERHEAD * field_count
    on_root(comm, lambda: path.write_bytes(b""))
    with all_or_none(comm), path.open("r+b") as file:
        if comm.rank == 0 and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        file.seek(size)
        file.write(b"\0")
    on_root(comm, path.unlink)


def _write_drafts(
    comm: MPI.Comm, path: Path, mesh: Mesh, fields: dict[str, fem.Function], frames: Frames | None
) -> list[bytes]:
    """Write all arrays into one HDF5 file, and return DOLFINx's XML for the parts."""

    @cache
    def carrier_of(shape: tuple[int, ...]) -> fem.Function:
        element = basix.ufl.wrap_element(geometry_element(mesh))
        blocked = basix.ufl.blocked_element(element, shape) if shape else element
        return fem.Function(fem.functionspace(mesh, blocked))

    def write(file: XDMFFile, functions: dict[str, fem.Function], step: int) -> None:
        for name, function in functions.items():
            carrier = carrier_of(function.ufl_shape)
            # Writing is collective, so all that can fail on one rank comes before it.
            with all_or_none(comm):
                values = on_geometry_nodes(function)[cell_nodes(mesh)]
                rows = carrier.x.array.reshape(-1, *function.ufl_shape)
                carrier.name, rows[carrier.function_space.dofmap.list] = name, values
            file.write_function(carrier, step)

    with XDMFFile(comm, path, "w") as file:
        file.write_mesh(mesh)
        write(file, fields, 0)
    drafts = [on_root(comm, path.read_bytes)]
    if frames:
        for steps in batched(range(len(frames.times)), _STEPS_PER_DRAFT):
            with XDMFFile(comm, path, "a") as file:
                for step in steps:
                    write(file, frames.at(step), step)
            drafts.append(on_root(comm, path.read_bytes))
            on_root(comm, lambda: path.write_bytes(drafts[0]))
    return drafts


def _index(drafts: list[bytes], arrays_name: str, frames: Frames | None) -> bytes:
    """DOLFINx gives each field a grid of its own, and ParaView cannot combine those in a filter."""
    root = ElementTree.fromstring(drafts[0])
    domain = root[0]
    grid, *field_grids = domain
    for field_grid in field_grids:
        grid.extend(field_grid.findall(".//Attribute"))
        domain.remove(field_grid)
    if frames:
        domain[0] = _collection(grid, drafts[1:], frames)
    for item in domain.iter("DataItem"):
        # VTK strips spaces and non-ASCII letters from the start of the text.
        item.text = f"./{arrays_name}:{str(item.text).rpartition(':')[2]}"
        # Without these, readers take the arrays for 32-bit ones.
        item.set("NumberType", item.get("NumberType", "Float"))
        item.set("Precision", "8")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _collection(
    grid: ElementTree.Element, drafts: list[bytes], frames: Frames
) -> ElementTree.Element:
    """A copy of the grid for each time, with that time's fields. All refer to the same mesh."""
    collection = ElementTree.Element(
        "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
    )
    for time in frames.times.tolist():
        collection.append(copy.deepcopy(grid))
        ElementTree.SubElement(collection[-1], "Time", Value=repr(time))
    for draft in drafts:
        for written in ElementTree.fromstring(draft).iterfind(".//Grid[Time]"):
            step, field = written.findall("Time")[0], written.findall("Attribute")[0]
            if field.get("Name") in frames.shapes:
                collection[round(float(step.attrib["Value"]))].append(field)
    return collection
