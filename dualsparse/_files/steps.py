"""What a file holds of a series: its steps in the header, and one column for each step."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.layout import Frame
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._assembly.series.steps import Steps
from dualsparse._errors import InputError
from dualsparse._parallel import Array

_STEADY = "one steady state"


def by_step(columns: dict[str, Array]) -> dict[str, Array]:
    """Values with one row a step become the columns name[0], name[1] and so on."""
    split: dict[str, Array] = {}
    for name, values in columns.items():
        rows = {f"{name}[{k}]": row for k, row in enumerate(values)} if values.ndim > 1 else None
        split |= rows or {name: values}
    return split


def joined(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The reverse. It empties its argument, to save memory."""
    rows: dict[str, list[Array]] = {}
    for name in [name for name in columns if name.endswith("]")]:
        rows.setdefault(name.partition("[")[0], []).append(columns.pop(name))
    return columns | {name: np.array(rows.pop(name)) for name in list(rows)}


def stored(answer: Answer) -> dict[str, Any]:
    """Entries for the header."""
    if not isinstance(answer, SeriesAnswer):
        return {}
    times = None if answer.steps.times is None else answer.steps.times.tolist()
    return {"series": {"times": times, "weights": answer.steps.weights.tolist()}}


def stored_names(answer: Answer) -> dict[str, Any]:
    names = answer.steps.names if isinstance(answer, SeriesAnswer) else ()
    return {"cases": names} if names else {}


def require_alike(header: dict[str, Any], frame: Frame, source: Path) -> None:
    saved = header.get("series")
    theirs = _described(saved["times"], saved["weights"]) if saved else _STEADY
    ours = _described(frame.times, frame.weights) if isinstance(frame, Steps) else _STEADY
    if theirs != ours:
        raise InputError(
            f"{source} holds {theirs}, but the problem has {ours}. Load it for its own problem"
        )


def restored(answer: Answer, header: dict[str, Any]) -> tuple[Answer, list[str]]:
    """With the saved steps; and which of their times or weights differ from the problem's."""
    if not isinstance(answer, SeriesAnswer):
        return answer, []
    saved: dict[str, Any] = {
        name: None if x is None else np.array(x) for name, x in header["series"].items()
    }
    name = "weights" if saved["times"] is None else "times"
    is_same = np.allclose(saved[name], getattr(answer.steps, name), rtol=1e-12, atol=0)
    names = tuple(header.get("cases", answer.steps.names))
    steps = dataclasses.replace(answer.steps, **saved, names=names)
    return dataclasses.replace(answer, steps=steps), [] if is_same else [name]


def _described(times: Any, weights: Any) -> str:
    return f"{len(weights)} {'load cases' if times is None else 'time steps'}"
