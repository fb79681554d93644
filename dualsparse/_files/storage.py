"""Saved solutions: what goes into the file, and what comes out."""

from dataclasses import asdict, fields, replace
from itertools import chain
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from dualsparse._assembly.answer import Answer, Fields
from dualsparse._assembly.model import Model
from dualsparse._assembly.signature import connectivity_checksum, differences, mesh_signature
from dualsparse._assembly.steady import SteadySetUp
from dualsparse._errors import InputError
from dualsparse._files import constraints, controls, memory, steps
from dualsparse._files.matching import AXES, PATCH, SavedRows, another_mesh, patch_marks
from dualsparse._files.paths import shared_path, writable_path
from dualsparse._files.table import read_table, row_type, write_table
from dualsparse._parallel import all_or_none
from dualsparse._records.report import Iteration, Report
from dualsparse._version import __version__

_FIELDS = [field.name for field in fields(Fields)]


def write(path: Any, answer: Answer) -> None:
    nodes = answer.layout.nodes
    target = writable_path(nodes.comm, path)
    # A loaded solution keeps the ids of its file, as the checksums in its report depend on them.
    ids = np.asarray(nodes.ids if answer.ids is None else answer.ids, np.int64)
    places = dict(zip(AXES, nodes.coordinates.T, strict=True)) | {PATCH: patch_marks(nodes)}
    of_sites, candidates = controls.stored(answer.layout.sites, answer.controls)
    columns = places | {name: getattr(answer.fields, name) for name in _FIELDS} | of_sites
    columns = steps.by_step(columns)
    makers, resume = memory.stored(answer)
    with all_or_none(nodes.comm):
        names = [*columns, *steps.by_step(dict.fromkeys(makers, answer.fields.state))]
        rows = np.empty(nodes.owned, row_type(names))
        rows["id"] = ids
        for part in chain([columns], (steps.by_step({x: make()}) for x, make in makers.items())):
            for name, values in part.items():
                rows[name] = values
    versions = {
        "dualsparse": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
    }
    mesh = mesh_signature(nodes) | {"connectivity": connectivity_checksum(nodes, ids)}
    report = asdict(answer.report) | {"signature": answer.signature}
    report["observed_size"] = answer.observed_size
    header = {"versions": versions, "mesh": mesh, "report": report}
    header |= (
        candidates | steps.stored(answer) | (added := resume | constraints.stored(answer.rows))
    )
    # Version 3 only adds these, so earlier releases can still read all other files.
    write_table(nodes.comm, target, 3 if added else 2, header, rows)


def read(path: Any, model: Model) -> tuple[Answer, str]:
    """The saved answer, and the parts in which its problem differs from the model."""
    nodes = model.layout.nodes
    source = shared_path(nodes.comm, path)
    version, header, rows = read_table(nodes.comm, source)
    try:
        numbers, saved_mesh = header["report"], header["mesh"]
        signature = numbers.pop("signature")
        size = numbers.pop("observed_size", model.observed_size)
        history = tuple(Iteration(**entry) for entry in numbers["history"])
        report, limited = Report(**numbers | {"history": history}), constraints.restored(header)
    except (KeyError, TypeError) as error:
        raise InputError(f"{source} is damaged: its header is malformed ({error!r})") from None
    for name, value in mesh_signature(nodes).items():
        if saved_mesh.get(name) != value:
            raise another_mesh(
                source, f"it has {name} = {saved_mesh.get(name)}, and the problem's mesh {value}"
            )
    steps.require_alike(header, model.frame, source)
    columns = steps.joined(SavedRows(nodes, rows, source).on_nodes(saved_mesh.get("connectivity")))
    columns.setdefault("nu", np.zeros(nodes.owned))  # version 1 has no state bounds
    saved = Fields(**{name: columns[name] for name in _FIELDS})
    on_sites = controls.restored(model.layout.sites, columns, header, source)
    ids = columns["id"]
    answer = Answer(model.layout, model.target, size, saved, on_sites, report, signature, ids)
    answer, changed = steps.restored(model.setup.own(replace(answer, rows=limited)), header)
    if version == 1:  # its sparse control came from a formula that magnifies errors by 1/α
        assert isinstance(model.setup, SteadySetUp)
        answer = model.setup.with_new_sparse_control(answer)
    changed += differences(model.signature(answer.ids), signature)
    if report.discretization != model.system.cost.name:
        changed.append("discretization")
    if not changed:
        answer = replace(answer, memory=memory.restored(model, columns, header))
    return answer, ", ".join(changed)
