"""A solution as a picture file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from dualsparse._assembly.answer import Answer
from dualsparse._errors import InputError
from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._parallel import all_or_none, on_root
from dualsparse._pictures.scene import Scene, compose
from dualsparse._pictures.units import UnitNames, Units, checked_units
from dualsparse._records.report import Report


def plot(answer: Answer, path: Any, units: UnitNames = None) -> None:
    comm = answer.layout.nodes.comm
    with all_or_none(comm):
        labels = checked_units(units)
    path = with_known_suffix(comm, path, on_root(comm, _suffixes))
    on_root(comm, lambda: _check_formulas(labels))
    target = writable_path(comm, path)
    scene, file_format = compose(answer), target.suffix[1:].lower()
    with replacing(comm, target) as partial:
        on_root(comm, lambda: _save(scene, answer.report, labels, partial, file_format))


def _check_formulas(units: Units) -> None:
    from matplotlib.mathtext import MathTextParser

    for quantity, unit in dataclasses.asdict(units).items():
        try:
            if "$" in unit:
                MathTextParser("path").parse(unit)
        except ValueError as error:
            raise InputError(
                f"units[{quantity!r}]: matplotlib cannot read the formula in {unit!r}; "
                r"write \$ for a dollar sign"
            ) from error


def _suffixes() -> list[str]:
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError as error:
        raise ImportError(
            f"plot needs matplotlib ({error}); install it, or dualsparse's `plot` extra: "
            "pip install matplotlib"
        ) from error
    # PGF needs LaTeX, and keeps its images in further files.
    others = FigureCanvasBase.get_supported_filetypes().keys() - {"png", "pgf"}
    return [f".{name}" for name in ("png", *sorted(others))]


def _save(scene: Scene, report: Report, units: Units, path: Path, file_format: str) -> None:
    from matplotlib import style

    from dualsparse._pictures import figure

    with style.context(["default", figure.STYLE]), path.open("wb") as file:
        figure.draw(scene, report, units).savefig(file, format=file_format)
        file.flush()
        os.fsync(file.fileno())
