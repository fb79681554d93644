"""What a file holds of the control's sites: columns for nodes, a table for candidates."""

import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from dualsparse._assembly.answer import Controls
from dualsparse._assembly.sites import Sites
from dualsparse._errors import InputError
from dualsparse._parallel import Array

_COLUMNS = {field.name: field.name for field in fields(Controls)} | {"lam": "lambda"}


def stored(sites: Sites, controls: Controls) -> tuple[dict[str, Array], dict[str, Any]]:
    """Columns for the rows, and entries for the header."""
    columns = {column: getattr(controls, name) for name, column in _COLUMNS.items()}
    if not sites.names:
        return columns, {}
    table = {
        # JSON has no infinity.
        column: [None if math.isinf(value) else value for value in sites.by_name(values).values()]
        for column, values in columns.items()
    }
    return {}, {"candidates": {"name": sites.names} | table}


def restored(
    sites: Sites, columns: dict[str, Array], header: dict[str, Any], source: Path
) -> Controls:
    table = header.get("candidates", {"name": []})
    if odd := set(table["name"]) ^ set(sites.names):
        holder = "the problem" if min(odd) in sites.names else "the file"
        raise InputError(
            f"{source} was saved for other Candidates: only {holder} has {min(odd)!r}. Load it "
            "for its own problem; the solution then serves as a start for this one"
        )
    if not sites.names:
        return Controls(**{name: columns[column] for name, column in _COLUMNS.items()})
    named = {
        name: dict(zip(table["name"], table[column], strict=True))
        for name, column in _COLUMNS.items()
    }
    lower, upper = sites.bounds((named.pop("lower"), named.pop("upper")))
    others = {name: sites.control(values) for name, values in named.items()}
    return Controls(**others, lower=lower, upper=upper)
