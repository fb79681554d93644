"""Choose the reader for a file, and name the file in whatever goes wrong."""

import os
from pathlib import Path

from mpi4py import MPI

from dualsparse._errors import InputError
from dualsparse._meshes import gmsh_format, meshio_formats, xdmf_format
from dualsparse._meshes.distribute import create_mesh, locate_groups
from dualsparse._meshes.raw_mesh import RawMesh
from dualsparse._meshes.tagged_mesh import TaggedMesh
from dualsparse._parallel import all_or_none, on_root


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a 2D or 3D mesh and its groups, and distribute it over `comm`. Collective.

    Takes Gmsh 2.2 and 4.1, XDMF, and through meshio VTK, Abaqus, MED and others. A file that
    cannot be used raises `InputError` on every rank.
    """
    path = Path(path)
    try:
        raw = _read_raw(path, comm)
        mesh = create_mesh(raw, comm)
    except InputError as error:
        raise InputError(f"Cannot read the mesh '{path}': {error}") from error.__cause__
    return TaggedMesh(path, mesh, *locate_groups(raw, mesh))


def _read_raw(path: Path, comm: MPI.Comm) -> RawMesh:
    file_format = on_root(comm, lambda: _detect_format(path))
    if file_format == "uniform xdmf":
        with all_or_none(comm):
            return xdmf_format.read_share(path, comm.rank, comm.size)
    whole = None
    with all_or_none(comm):
        if comm.rank == 0:
            whole = (gmsh_format if file_format == "gmsh" else meshio_formats).read(path)
    empty = comm.bcast(whole and whole.emptied())
    return whole or empty


def _detect_format(path: Path) -> str:
    try:
        if not path.is_file():
            raise InputError("it is not a file." if path.exists() else "there is no such file.")
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from error
    if not start.strip():
        raise InputError("the file is empty.")
    suffix = path.suffix.lower()
    if suffix == ".msh" or gmsh_format.recognises(start):
        return "gmsh"
    if suffix in (".xdmf", ".xmf") and xdmf_format.is_uniform(path):
        return "uniform xdmf"
    return "meshio"
