"""A solution as a picture file."""

from collections.abc import Callable, Iterable
from functools import partial
from io import BytesIO
from typing import Any

from dualsparse._arguments import non_negative_number
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._assembly.state_space import StateSpace
from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._files.writer import write_file
from dualsparse._parallel import all_or_none, on_root
from dualsparse._pictures import series_scene
from dualsparse._pictures.scene import Scene, compose
from dualsparse._pictures.units import UnitNames, checked_units
from dualsparse._records.report import Report

type Pages = tuple[Iterable[Any], int]  # figures, and how many; only a GIF has several


class PictureFile:
    """Its path and its units are checked before any work is done."""

    def __init__(self, space: StateSpace, path: Any, units: UnitNames) -> None:
        comm = space.comm
        path = with_known_suffix(comm, path, on_root(comm, _suffixes))
        with all_or_none(comm):
            self.units = checked_units(units, len(space.variables))
        self._comm, self._target = comm, writable_path(comm, path)
        self.format = self._target.suffix[1:].lower()

    def write(self, draw: Callable[[], Pages]) -> None:
        """Only rank 0 draws."""
        with replacing(self._comm, self._target) as draft:
            on_root(self._comm, lambda: write_file(draft, [self._drawn(draw)]))

    def _drawn(self, draw: Callable[[], Pages]) -> bytes:
        """In memory, since each of matplotlib's formats fails in its own way on a full disk."""
        from matplotlib import style

        from dualsparse._pictures import gif, page

        with style.context(["default", page.STYLE]), BytesIO() as file:
            figures, count = draw()
            if self.format == "gif":
                gif.write(file, figures, count)
            else:
                next(iter(figures)).savefig(file, format=self.format)
            return file.getvalue()


def plot(
    answer: Answer, path: Any, units: UnitNames = None, exaggeration: float | None = None
) -> None:
    with all_or_none(answer.layout.space.comm):
        if exaggeration is not None:
            exaggeration = non_negative_number(exaggeration, "exaggeration")
    file = PictureFile(answer.layout.space, path, units)
    shown: series_scene.SeriesScene | Scene
    if isinstance(answer, SeriesAnswer):
        shown = (series_scene.every_step if file.format == "gif" else series_scene.few_steps)(
            answer, exaggeration
        )
    else:
        shown = compose(answer, exaggeration=exaggeration)
    file.write(partial(_pages, shown, answer.report, file))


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


def _pages(shown: series_scene.SeriesScene | Scene, report: Report, file: PictureFile) -> Pages:
    from dualsparse._pictures import figure, series_figure

    if isinstance(shown, Scene):
        return [figure.draw(shown, report, file.units)], 1
    if file.format == "gif":
        return series_figure.frames(shown, report, file.units), len(shown.scenes)
    return [series_figure.draw(shown, report, file.units)], 1
