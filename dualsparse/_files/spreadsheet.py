"""The actuators as a CSV file."""

import csv
import io
import re
from typing import Any

import numpy as np

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._files.writer import write_file
from dualsparse._parallel import on_root

# What begins with a letter is text to a spreadsheet, unless it is a truth value or a date.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|t|(t?em|o)ber)?"
_NOT_TEXT = re.compile(rf"(true|false|{_MONTH}[\W\d]*\d)\s*", re.IGNORECASE)


def write(path: Any, answer: Answer, actuators: list[Actuator]) -> None:
    nodes = answer.layout.nodes
    target = writable_path(nodes.comm, with_known_suffix(nodes.comm, path, [".csv", ".txt"]))
    text = io.StringIO()
    rows = csv.writer(text)
    rows.writerow(["name", *"xyz"[: nodes.V.mesh.geometry.dim], "size", *_integrals(answer)])
    for number, each in enumerate(actuators, 1):
        name = number if each.name is None else _as_text(each.name)
        rows.writerow([name, *each.centroid, each.size, *np.ravel(each.integral).tolist()])
    # Without a byte order mark, Excel reads UTF-8 in the local code page.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with replacing(nodes.comm, target) as partial:
        on_root(nodes.comm, lambda: write_file(partial, [text.getvalue().encode(encoding)]))


def _integrals(answer: Answer) -> list[str]:
    """The titles of their columns."""
    if not isinstance(answer, SeriesAnswer):
        return ["integral"]
    steps = answer.steps
    if steps.times is not None:
        return [f"t={time:.15g}" for time in steps.times]
    return list(map(_as_text, steps.names or map(steps.describe, range(len(steps)))))


def _as_text(name: str) -> str:
    """Quotes would not do: "007" would still become 7, and "=A1" a formula."""
    return name if name[:1].isalpha() and not _NOT_TEXT.fullmatch(name) else f"'{name}"
