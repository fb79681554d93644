"""VTK's XML formats. A grid is one binary file, whatever the number of ranks."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh

from dualsparse._dolfinx import cell_nodes, coordinate_map
from dualsparse._files.frames import Frames
from dualsparse._files.geometry import on_geometry_nodes
from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.writer import Piece, write_file, write_sections
from dualsparse._parallel import all_or_none, on_root

# VTK's cell types by number of nodes, and its Lagrange cell for any other number.
_CELL_TYPES = {
    "triangle": ({3: 5, 6: 22}, 69),
    "quadrilateral": ({4: 9, 9: 28}, 70),
    "tetrahedron": ({4: 10, 10: 24}, 71),
    "hexahedron": ({8: 12, 20: 25, 27: 29}, 72),
}
_LENGTH_BYTES = 8  # each array follows its length


def write_vtu(comm: MPI.Comm, target: Path, mesh: Mesh, fields: dict[str, fem.Function]) -> None:
    with replacing(comm, target) as partial:
        _write_grid(comm, partial, mesh, fields)


def write_pvd(
    comm: MPI.Comm,
    target: Path,
    mesh: Mesh,
    fields: dict[str, fem.Function],
    frames: Frames | None = None,
) -> None:
    """Each frame gets a file with all of the mesh and `fields`: the format cannot share them."""
    times = {f"{target.stem}.vtu": 0.0}
    if frames:
        names = (f"{target.stem}_steps/step_{k:04}.vtu" for k in range(len(frames.times)))
        times = dict(zip(names, frames.times.tolist(), strict=True))
    lines = [
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>',
        *(f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>' for name, time in times.items()),
        "</Collection>\n</VTKFile>\n",
    ]
    with replacing(comm, target) as index, ExitStack() as all_written:
        on_root(comm, lambda: write_file(index, ["\n".join(lines).encode()]))
        for step, name in enumerate(times):
            grid = writable_path(comm, target.parent / name)
            partial = all_written.enter_context(replacing(comm, grid))
            _write_grid(comm, partial, mesh, (frames.at(step) if frames else {}) | fields)


def pyvista_grid(
    comm: MPI.Comm, mesh: Mesh, fields: dict[str, fem.Function], frames: Frames | None = None
) -> Any:
    """The whole mesh, on every rank. The frames' fields have their steps side by side."""
    with all_or_none(comm):
        try:
            import pyvista
        except ImportError:
            raise ImportError("to_pyvista needs PyVista: pip install pyvista") from None
        arrays = _owned_arrays(mesh, fields)
    whole = {name: np.concatenate(comm.allgather(array)) for name, array in arrays.items()}
    corners = whole["connectivity"].reshape(whole["types"].size, -1)
    cells = np.insert(corners, 0, corners.shape[1], axis=1)
    grid = pyvista.UnstructuredGrid(cells.ravel(), whole["types"], whole["points"])
    grid.point_data.update({name: whole[name] for name in fields})
    if frames:
        owned, count = mesh.geometry.index_map().size_local, len(frames.times)
        tables: dict[str, np.ndarray] = {
            name: np.empty((grid.n_points, count, *shape)) for name, shape in frames.shapes.items()
        }
        for step in range(count):
            for name, field in frames.at(step).items():
                parts = comm.allgather(on_geometry_nodes(field)[:owned])
                tables[name][:, step] = np.concatenate(parts)
        grid.point_data.update({name: x.reshape(len(x), -1) for name, x in tables.items()})
        grid.field_data["times"] = frames.times.copy()
    grid.set_active_scalars(next(iter(fields)))
    return grid


def _write_grid(comm: MPI.Comm, path: Path, mesh: Mesh, fields: dict[str, fem.Function]) -> None:
    with all_or_none(comm):
        # meshio can confuse the arrays unless they lie in the reverse of the header's order.
        arrays = dict(reversed(_owned_arrays(mesh, fields).items()))
    totals = comm.allreduce(np.array([array.nbytes for array in arrays.values()]))
    starts = np.r_[0, np.cumsum(totals + _LENGTH_BYTES)]
    front = _header(mesh, fields, dict(zip(arrays, starts, strict=False)))

    def once(text: bytes) -> bytes:
        return text if comm.rank == 0 else b""

    sections: list[Piece] = [once(front)]
    for total, array in zip(totals.tolist(), arrays.values(), strict=True):
        sections += [once(total.to_bytes(_LENGTH_BYTES, "little")), array]
    write_sections(comm, path, [*sections, once(b"\n</AppendedData>\n</VTKFile>\n")])


def _owned_arrays(mesh: Mesh, fields: dict[str, fem.Function]) -> dict[str, np.ndarray]:
    points, cells = mesh.geometry.index_map(), mesh.topology.index_map(mesh.topology.dim)
    nodes = cell_nodes(mesh)[: cells.size_local]
    width = nodes.shape[1]
    nodes = nodes[:, np.argsort(cell_perm_vtk(mesh.topology.cell_type, width))]
    by_width, lagrange = _CELL_TYPES[mesh.topology.cell_name()]
    owned = slice(points.size_local)
    return {
        "points": mesh.geometry.x[owned].astype("<f8"),
        "connectivity": points.local_to_global(nodes.ravel()).astype("<i8"),
        "offsets": (width * (np.arange(*cells.local_range) + 1)).astype("<i8"),
        "types": np.full(cells.size_local, by_width.get(width, lagrange), np.uint8),
        **{name: on_geometry_nodes(field)[owned].astype("<f8") for name, field in fields.items()},
    }


def _header(mesh: Mesh, fields: dict[str, fem.Function], starts: dict[str, int]) -> bytes:
    def array(name: str, kind: str, extra: str = "") -> str:
        place = f'format="appended" offset="{starts[name]}"'
        return f'  <DataArray Name="{name}" type="{kind}" {place}{extra}/>'

    vector = ' NumberOfComponents="3"'
    degree = coordinate_map(mesh).degree
    # Version 2.1 reordered the nodes of Lagrange hexahedra; some readers know only 1.0.
    version = "2.2" if mesh.topology.cell_name() == "hexahedron" and degree > 2 else "1.0"
    points = mesh.geometry.index_map().size_global
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="UnstructuredGrid" version="{version}" byte_order="LittleEndian" '
        'header_type="UInt64">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">',
        "<Points>",
        array("points", "Float64", vector),
        "</Points><Cells>",
        array("connectivity", "Int64"),
        array("offsets", "Int64"),
        array("types", "UInt8"),
        f'</Cells><PointData Scalars="{next(iter(fields))}">',
        *(array(name, "Float64", vector if f.ufl_shape else "") for name, f in fields.items()),
        "</PointData></Piece></UnstructuredGrid>",
        '<AppendedData encoding="raw">',
        "_",
    ]
    return "\n".join(lines).encode()
