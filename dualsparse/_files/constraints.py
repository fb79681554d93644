"""What a file holds of the constraints and the ramp: a table in the header."""

import math
from typing import Any

import numpy as np

from dualsparse._assembly.constraint import RowValues

KEY = "constraints"
_UNSET = {"values": math.nan, "multipliers": 0.0, "lower": -math.inf, "upper": math.inf}


def stored(rows: dict[str, RowValues]) -> dict[str, Any]:
    """Entries for the header. JSON has no infinity."""
    table = [
        {"name": name, "is_single": each.is_single, "is_broken": each.is_broken}
        | {
            key: [x if math.isfinite(x) else None for x in vars(each)[key].tolist()]
            for key in _UNSET
        }
        for name, each in rows.items()
    ]
    return {KEY: table} if table else {}


def restored(header: dict[str, Any]) -> dict[str, RowValues]:
    rows = {}
    for entry in header.get(KEY, []):
        values, multipliers, lower, upper = (
            np.array([unset if x is None else x for x in entry[key]], dtype=float)
            for key, unset in _UNSET.items()
        )
        flags = entry["is_single"], entry["is_broken"]
        rows[entry["name"]] = RowValues(values, multipliers, lower, upper, *flags)
    return rows
