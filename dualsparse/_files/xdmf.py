"""XDMF with its arrays in HDF5, which DOLFINx writes in parallel."""

import os
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh

from dualsparse._dolfinx import cell_nodes, coordinate_map
from dualsparse._errors import InputError
from dualsparse._files.geometry import geometry_element, on_geometry_nodes
from dualsparse._files.paths import replacing, writable_path
from dualsparse._parallel import all_or_none, on_root

_HDF5_OVERHEAD = 1 << 16  # bytes; a generous allowance for the file's own tables


def write_xdmf(comm: MPI.Comm, target: Path, mesh: Mesh, fields: dict[str, fem.Function]) -> None:
    if coordinate_map(mesh).degree > 2:
        raise InputError(f"cannot write {target}: XDMF has no cells above second order; use .vtu")
    if ":" in target.name:
        raise InputError(f"cannot write {target}: XDMF cannot refer to a file name with a colon")
    arrays = writable_path(comm, target.with_suffix(".h5"))
    with replacing(comm, target) as new_index, replacing(comm, arrays) as new_arrays:
        # DOLFINx derives the name of the HDF5 file from that of the XML file.
        draft, draft_arrays = Path(f"{new_arrays}.xdmf"), Path(f"{new_arrays}.h5")

        def finish() -> None:
            new_index.write_bytes(_as_one_grid(draft, arrays.name))
            draft_arrays.replace(new_arrays)
            for path in (new_index, new_arrays):
                with path.open("r+b") as file:
                    os.fsync(file.fileno())

        try:
            _rehearse(comm, draft_arrays, mesh, len(fields))
            _write_draft(comm, draft, mesh, fields)
            on_root(comm, finish)
        finally:
            for path in (draft, draft_arrays) if comm.rank == 0 else ():
                with suppress(OSError):
                    path.unlink()


def _rehearse(comm: MPI.Comm, path: Path, mesh: Mesh, field_count: int) -> None:
    """Meet a full disk, or a rank that cannot write, here: parallel HDF5 would hang on them."""
    points = mesh.geometry.index_map().size_global
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    size = 8 * (points * (3 + field_count) + cells * geometry_element(mesh).dim) + _HDF5_OVERHEAD
    on_root(comm, lambda: path.write_bytes(b""))
    with all_or_none(comm), path.open("r+b") as file:
        if comm.rank == 0 and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        file.seek(size)
        file.write(b"\0")
    on_root(comm, path.unlink)


def _write_draft(comm: MPI.Comm, path: Path, mesh: Mesh, fields: dict[str, fem.Function]) -> None:
    space = fem.functionspace(mesh, basix.ufl.wrap_element(geometry_element(mesh)))
    carrier = fem.Function(space)
    # Writing is collective, so all that can fail on one rank comes before it.
    with all_or_none(comm):
        values = {name: np.empty_like(carrier.x.array) for name in fields}
        for name, field in fields.items():
            values[name][space.dofmap.list] = on_geometry_nodes(field)[cell_nodes(mesh)]
    with XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for name in fields:
            carrier.name = name
            carrier.x.array[:] = values[name]
            file.write_function(carrier)


def _as_one_grid(draft: Path, arrays_name: str) -> bytes:
    """DOLFINx gives each field a grid of its own, and ParaView cannot combine those in a filter."""
    root = ElementTree.parse(draft).getroot()
    domain = root[0]
    grid, *field_grids = domain
    for field_grid in field_grids:
        grid.extend(field_grid.findall(".//Attribute"))
        domain.remove(field_grid)
    for item in grid.iter("DataItem"):
        # VTK strips spaces and non-ASCII letters from the start of the text.
        item.text = f"./{arrays_name}:{str(item.text).rpartition(':')[2]}"
        # Without these, readers take the arrays for 32-bit ones.
        item.set("NumberType", item.get("NumberType", "Float"))
        item.set("Precision", "8")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
