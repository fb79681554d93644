"""Saved solutions: what goes into the file, and what comes out."""

from dataclasses import asdict
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from dualsparse._errors import InputError
from dualsparse._files.matching import AXES, PATCH, SavedRows, another_mesh, patch_marks
from dualsparse._files.paths import shared_path, writable_path
from dualsparse._files.table import read_table, row_type, write_table
from dualsparse._parallel import Array, all_or_none
from dualsparse._problem.nodes import Nodes
from dualsparse._problem.signature import connectivity_checksum, mesh_signature
from dualsparse._results.report import Iteration, Report
from dualsparse._version import __version__


def write(path: Any, nodes: Nodes, columns: dict[str, Array], report: Report) -> None:
    target = writable_path(nodes.comm, path)
    # A loaded solution keeps the ids of its file, as the checksums in its report depend on them.
    ids = np.asarray(columns.get("id", nodes.ids), np.int64)
    places = dict(zip(AXES, nodes.coordinates.T, strict=True)) | {PATCH: patch_marks(nodes)}
    columns = places | {name: values for name, values in columns.items() if name != "id"}
    with all_or_none(nodes.comm):
        rows = np.empty(nodes.owned, row_type(list(columns)))
        rows["id"] = ids
        for name, values in columns.items():
            rows[name] = values
    versions = {
        "dualsparse": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
    }
    mesh = mesh_signature(nodes) | {"connectivity": connectivity_checksum(nodes, ids)}
    header = {"versions": versions, "mesh": mesh, "report": asdict(report)}
    write_table(nodes.comm, target, header, rows)


def read(path: Any, nodes: Nodes) -> tuple[dict[str, np.ndarray], Report]:
    """The columns on the owned nodes, with the file's numbers for those as "id", and the report."""
    source = shared_path(nodes.comm, path)
    header, rows = read_table(nodes.comm, source)
    try:
        fields, saved_mesh = header["report"], header["mesh"]
        history = tuple(Iteration(**entry) for entry in fields["history"])
        report = Report(**fields | {"history": history})
    except (KeyError, TypeError) as error:
        raise InputError(f"{source} is damaged: its header is malformed ({error!r})") from None
    for name, value in mesh_signature(nodes).items():
        if saved_mesh.get(name) != value:
            raise another_mesh(
                source, f"it has {name} = {saved_mesh.get(name)}, and the problem's mesh {value}"
            )
    columns = SavedRows(nodes, rows, source).on_nodes(saved_mesh.get("connectivity"))
    return {name: columns[name] for name in columns if name not in (*AXES, PATCH)}, report
