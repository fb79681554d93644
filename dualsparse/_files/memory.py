"""What a file holds of an unfinished solve's memory: values in the header, vectors as columns."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.model import Model
from dualsparse._discrete.observation import support
from dualsparse._parallel import Array
from dualsparse._records.memory import SCHEME, Memory, Notes

KEY = "resume"

type Makers = dict[str, Callable[[], Array]]  # of columns, as there may be hundreds


def stored(answer: Answer) -> tuple[Makers, Makers, dict[str, Any]]:
    """The columns on the nodes, those on the state's unknowns, and entries for the header."""
    frame, sites = answer.frame, answer.layout.sites
    columns: Makers = {}
    of_state: Makers = {}
    owners = {}
    for owner, notes in answer.memory.items():
        levels = {}
        for name, vector in notes.states.items():
            of_state[f"{KEY}.{owner}.{name}"] = partial(_on_unknowns, answer, notes, vector)
        for name, vector in notes.controls.items():
            if sites.names:
                levels[name] = list(map(sites.by_name, np.atleast_2d(frame.from_controls(vector))))
            else:
                columns[f"{KEY}.{owner}.{name}"] = partial(frame.from_controls, vector)
        owners[owner] = {
            "values": {name: _for_json(value) for name, value in notes.values.items()},
            "states": list(notes.states),
            "controls": dict.fromkeys(notes.controls) | levels,
            "is_observed": notes.observed is not None,
        }
    return columns, of_state, {KEY: {"scheme": SCHEME, "notes": owners}} if owners else {}


def restored(model: Model, columns: dict[str, Array], header: dict[str, Any]) -> Memory:
    """For the very problem that was saved. It takes its columns out, to save memory."""
    if header.get(KEY, {}).get("scheme") != SCHEME:
        return {}
    frame, memory = model.frame, {}
    for owner, entry in header[KEY]["notes"].items():
        states = {x: frame.on_free(columns.pop(f"{KEY}.{owner}.{x}")) for x in entry["states"]}
        observed = None
        if entry["is_observed"]:
            observed = np.flatnonzero(support(model.system.operators.Mo))
            states = {name: vector[observed] for name, vector in states.items()}
        controls = {
            name: frame.on_controls(
                columns.pop(f"{KEY}.{owner}.{name}") if levels is None else _on_sites(model, levels)
            )
            for name, levels in entry["controls"].items()
        }
        values = {name: _from_json(value) for name, value in entry["values"].items()}
        memory[owner] = Notes(values, states, controls, observed)
    return memory


def _on_unknowns(answer: Answer, notes: Notes, vector: Array) -> Array:
    if notes.observed is not None:
        whole = answer.frame.on_free(np.zeros_like(answer.fields.state))
        whole[notes.observed], vector = vector, whole
    return answer.frame.from_free(vector)


def _on_sites(model: Model, levels: list[dict[str, float]]) -> Array:
    rows = [model.layout.sites.control(row) for row in levels]
    return rows[0] if len(rows) == 1 else np.array(rows)


def _for_json(value: Any) -> Any:
    """It has no infinity, and knows none of NumPy's types."""
    value = np.asarray(value).tolist()
    return "Infinity" if value == math.inf else value


def _from_json(value: Any) -> Any:
    return math.inf if value == "Infinity" else value
