"""Saved solutions: what goes into the file, and how its rows find their nodes again."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from dualsparse._errors import InputError
from dualsparse._files.paths import shared_path, writable_path
from dualsparse._files.table import read_table, row_type, write_table
from dualsparse._parallel import Array, Indices, global_max, require
from dualsparse._problem.nodes import Nodes
from dualsparse._problem.signature import mesh_signature
from dualsparse._results.report import Iteration, Report
from dualsparse._version import __version__

_AXES = ("x", "y", "z")


def write(path: Any, nodes: Nodes, columns: dict[str, Array], report: Report) -> None:
    target = writable_path(nodes.comm, path)
    columns = dict(zip(_AXES, nodes.coordinates.T, strict=True)) | columns
    rows = np.empty(nodes.owned, row_type(list(columns)))
    rows["id"] = nodes.ids
    for name, values in columns.items():
        rows[name] = values
    versions = {
        "dualsparse": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
    }
    header = {"versions": versions, "mesh": mesh_signature(nodes), "report": asdict(report)}
    write_table(nodes.comm, target, header, rows)


def read(path: Any, nodes: Nodes) -> tuple[dict[str, Array], Report]:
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
            raise InputError(
                f"{source} belongs to another mesh: it has {name} = {saved_mesh.get(name)}, and "
                f"the problem's mesh {value}"
            )
    rows = _rows_of(nodes.comm, nodes.ids, rows, source)
    _require_same_places(nodes, np.column_stack([rows[axis] for axis in _AXES]), source)
    return {name: rows[name].copy() for name in header["columns"] if name not in _AXES}, report


def _require_same_places(nodes: Nodes, saved: Array, source: Path) -> None:
    extent = global_max(nodes.comm, np.abs(nodes.coordinates))
    require(
        nodes.comm,
        (np.abs(saved - nodes.coordinates) <= 1e-12 * extent).all(),
        f"{source} belongs to another mesh: the nodes are in other places",
    )


def _rows_of(comm: MPI.Comm, ids: Indices, rows: np.ndarray, source: Path) -> np.ndarray:
    """The rows with these ids. Each row meets the request for it on rank id mod size."""

    def by_rank(items: np.ndarray, keys: Indices) -> list[np.ndarray]:
        order = np.argsort(keys % comm.size, kind="stable")
        counts = np.bincount(keys % comm.size, minlength=comm.size)
        return np.split(items[order], np.cumsum(counts)[:-1])

    held = np.concatenate(comm.alltoall(by_rank(rows, rows["id"])))
    held = held[np.argsort(held["id"])]
    requests = comm.alltoall(by_rank(ids, ids))
    complete = np.array_equal(np.sort(np.concatenate(requests)), held["id"])
    require(comm, complete, f"{source} belongs to another mesh: the nodes are numbered otherwise")
    answers = comm.alltoall([held[np.searchsorted(held["id"], wanted)] for wanted in requests])
    found = np.empty(ids.size, rows.dtype)
    found[np.concatenate(by_rank(np.arange(ids.size), ids))] = np.concatenate(answers)
    return found
