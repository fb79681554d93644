"""Saved solutions: what goes into the file, and what comes out."""

from dataclasses import asdict, fields, replace
from itertools import chain
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from dualsparse._assembly.answer import Answer, Fields
from dualsparse._assembly.model import Model
from dualsparse._assembly.signature import connectivity_checksum, differences, mesh_signature
from dualsparse._assembly.state_space import StateSpace
from dualsparse._assembly.steady import SteadySetUp
from dualsparse._errors import InputError
from dualsparse._files import constraints, controls, memory, steps
from dualsparse._files.matching import AXES, PATCH, SavedRows, another_mesh, patch_marks
from dualsparse._files.memory import Makers
from dualsparse._files.paths import shared_path, writable_path
from dualsparse._files.table import STATE, read_table, row_type, write_table
from dualsparse._parallel import Array, Indices, all_or_none
from dualsparse._records.report import Iteration, Report
from dualsparse._version import __version__

_FIELDS = [field.name for field in fields(Fields)]


def write(path: Any, answer: Answer) -> None:
    layout, nodes, space = answer.layout, answer.layout.nodes, answer.layout.space
    target = writable_path(nodes.comm, path)
    # A loaded solution keeps the ids of its file, as the checksums in its report depend on them.
    ids = np.asarray(nodes.ids if answer.ids is None else answer.ids, np.int64)
    places = dict(zip(AXES, nodes.coordinates.T, strict=True)) | {PATCH: patch_marks(nodes)}
    of_sites, candidates = controls.stored(answer.layout.sites, answer.controls)
    on_nodes: dict[str, Array] = places
    on_unknowns: dict[str, Array] = {}
    for name in _FIELDS:
        own = on_nodes if space.is_nodal or layout.dofs_of(name) is nodes else on_unknowns
        own[name] = getattr(answer.fields, name)
    on_nodes |= of_sites
    of_controls, of_state, resume = memory.stored(answer)
    if space.is_nodal:
        tables = [_table(answer, ids, on_nodes, of_state | of_controls)]
    else:
        tables = [_table(answer, ids, on_nodes, of_controls)]
        tables.append(_table(answer, space.ids(ids), on_unknowns, of_state))
    versions = {
        "dualsparse": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
    }
    mesh = mesh_signature(nodes) | {"connectivity": connectivity_checksum(nodes, ids)}
    report: dict[str, Any] = asdict(answer.report) | {"signature": answer.signature}
    report["observed_size"] = answer.observed_size
    # Apart from the history, whose entries earlier releases take as they are.
    trace = [[entry.pop("objective"), entry.pop("gap")] for entry in report["history"]]
    header = {"versions": versions, "mesh": mesh, "report": report}
    added = resume | constraints.stored(answer.rows) | steps.stored_names(answer)
    if any(gap is not None for _, gap in trace):
        added["trace"] = trace
    header |= candidates | steps.stored(answer) | added
    if not space.is_nodal:
        header[STATE] = {"variables": _variables(space)}
    # Later versions only add these, so earlier releases can still read all other files.
    write_table(nodes.comm, target, 4 if STATE in header else 3 if added else 2, header, tables)


def _table(answer: Answer, ids: Indices, columns: dict[str, Array], makers: Makers) -> np.ndarray:
    columns = steps.by_step(columns)
    with all_or_none(answer.layout.nodes.comm):
        names = [*columns, *steps.by_step(dict.fromkeys(makers, answer.fields.state))]
        rows = np.empty(ids.size, row_type(names))
        rows["id"] = ids
        for part in chain([columns], (steps.by_step({x: make()}) for x, make in makers.items())):
            for name, values in part.items():
                rows[name] = values
    return rows


def _variables(space: StateSpace) -> list[dict[str, int]]:
    return [{"degree": x.element.degree, "components": len(x.components)} for x in space.variables]


def _require_space(header: dict[str, Any], space: StateSpace, source: Path) -> None:
    saved = header.get(STATE, {"variables": [{"degree": 1, "components": 1}]}).get("variables")
    if saved != _variables(space):
        raise InputError(
            f"{source} holds a state with the variables {saved}, but V has {_variables(space)}"
        )


def read(path: Any, model: Model) -> tuple[Answer, str]:
    """The saved answer, and the parts in which its problem differs from the model."""
    nodes, space = model.layout.nodes, model.layout.space
    source = shared_path(nodes.comm, path)
    version, header, (rows, *of_state) = read_table(nodes.comm, source)
    try:
        numbers, saved_mesh = header["report"], header["mesh"]
        signature = numbers.pop("signature")
        size = numbers.pop("observed_size", model.observed_size)
        trace = header.get("trace", [(None, None)] * len(numbers["history"]))
        entries = zip(numbers["history"], trace, strict=True)
        history = tuple(Iteration(**x, objective=value, gap=gap) for x, (value, gap) in entries)
        report, limited = Report(**numbers | {"history": history}), constraints.restored(header)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged: its header is malformed ({error!r})") from None
    for name, value in mesh_signature(nodes).items():
        if saved_mesh.get(name) != value:
            raise another_mesh(
                source, f"it has {name} = {saved_mesh.get(name)}, and the problem's mesh {value}"
            )
    steps.require_alike(header, model.frame, source)
    _require_space(header, space, source)
    columns = steps.joined(SavedRows(nodes, rows, source).on_nodes(saved_mesh.get("connectivity")))
    for rows in of_state:
        found = SavedRows(nodes, rows, source).on_unknowns(space.ids(columns["id"]))
        columns = steps.joined(found) | columns
    columns.setdefault("nu", np.zeros(nodes.owned))  # version 1 has no state bounds
    saved = Fields(**{name: columns[name] for name in _FIELDS})
    on_sites = controls.restored(model.layout.sites, columns, header, source)
    ids = columns["id"]
    answer = Answer(model.layout, model.target, size, saved, on_sites, report, signature, ids)
    answer, changed = steps.restored(model.completed(replace(answer, rows=limited)), header)
    if version == 1:  # its sparse control came from a formula that magnifies errors by 1/α
        assert isinstance(model.setup, SteadySetUp)
        answer = model.setup.with_new_sparse_control(answer)
    changed += differences(model.signature(saved.state, answer.ids), signature)
    if report.discretization != model.system.cost.name:
        changed.append("discretization")
    if not changed:
        answer = replace(answer, memory=memory.restored(model, columns, header))
    return answer, ", ".join(changed)
