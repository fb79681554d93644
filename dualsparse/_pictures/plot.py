"""A solution as a picture file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._errors import InputError
from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._parallel import all_or_none, on_root
from dualsparse._pictures import film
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
    file_format = target.suffix[1:].lower()
    shown: film.Film | Scene
    if isinstance(answer, SeriesAnswer):
        shown = film.every_step(answer) if file_format == "gif" else film.few_steps(answer)
    else:
        shown = compose(answer)
    with replacing(comm, target) as draft:
        on_root(comm, lambda: _save(shown, answer.report, labels, draft, file_format))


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
    others = FigureCanvasBase.get_supported_filetypes().keys() - {"png", "pgf"} | {"gif"}
    return [f".{name}" for name in ("png", *sorted(others))]


def _save(
    shown: film.Film | Scene, report: Report, units: Units, path: Path, file_format: str
) -> None:
    from matplotlib import style

    from dualsparse._pictures import figure, gif, series_figure

    with style.context(["default", figure.STYLE]), path.open("wb") as file:
        if isinstance(shown, Scene) and file_format == "gif":
            gif.write(file, [figure.draw(shown, report, units)], 1)
        elif isinstance(shown, Scene):
            figure.draw(shown, report, units).savefig(file, format=file_format)
        elif file_format == "gif":
            gif.write(file, series_figure.frames(shown, report, units), len(shown.scenes))
        else:
            series_figure.draw(shown, report, units).savefig(file, format=file_format)
        file.flush()
        os.fsync(file.fileno())
