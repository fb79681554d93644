"""What a file holds of the control's sites: columns for nodes, a table for candidates."""

import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from dualsparse._assembly.answer import Controls
from dualsparse._assembly.sites import Sites
from dualsparse._errors import InputError
from dualsparse._files.steps import by_step, joined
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
        for column, values in by_step(columns).items()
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
    if sites.names:
        names = table["name"]
        named = {key: dict(zip(names, x, strict=True)) for key, x in table.items() if key != "name"}
        columns = joined({key: _on_sites(sites, key, values) for key, values in named.items()})
    return Controls(**{name: columns[column] for name, column in _COLUMNS.items()})


def _on_sites(sites: Sites, column: str, values: dict[str, float | None]) -> Array:
    unset = -math.inf if column.startswith("lower") else math.inf
    return sites.control({name: unset if x is None else x for name, x in values.items()})
