"""The page: panels of fields above a row of charts.

Lengths are in inches, from the top left. Saving crops the page to what was drawn.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import batched, zip_longest

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from dualsparse._pictures import charts, colours
from dualsparse._pictures.painting import draw_view
from dualsparse._pictures.panels import Panel, common_power, power_label, solution_panels
from dualsparse._pictures.scene import Scene
from dualsparse._pictures.units import Units, labelled
from dualsparse._pictures.views import View
from dualsparse._records.report import Report

type Chart = Callable[[Axes], None]

STYLE = {
    "font.size": 9.5,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "savefig.dpi": 150,
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.15,
}

_COLUMN = {1: 8.0, 2: 3.7, 3: 3.0, 4: 2.6}  # by the number of columns
_GUTTER, _TITLE, _BELOW_VIEW, _CHART = 0.9, 0.35, 0.7, 1.4
_BAR, _BELOW_BAR, _LINE = 0.11, 0.46, 0.18
_SEAM, _LEGEND = 0.3, 1.3  # between the views of a strip, and right of a course
_DIGIT = 0.08  # the width of one in a tick's label
_LETTER = 0.1  # and of one in a title
_LEAST_PITCH = 3.8  # of charts in a row
_TALL = 1.0  # four panels that are less tall than this, for their width, go two by two
_WIDE = 2.5  # if all views are wider than this, the fields go below one another


def draw(scene: Scene, report: Report, units: Units) -> Figure:
    page = Page.of(solution_panels(scene, units), units.length)
    row: dict[str, Chart] = {}
    if scene.readings:
        misfit = scene.readings.by_sensor(scene.readings.misfit)
        unit = units.of_observed(scene.contents)
        row["Misfit by sensor"] = partial(charts.draw_misfits, misfit=misfit, unit=unit)
    if len(scene.actuators) > 1 or (scene.offer and scene.actuators):
        row["Actuators"] = partial(charts.draw_strengths, actuators=scene.actuators)
    page.add_charts(row | convergence_chart(report))
    return page.figure


def convergence_chart(report: Report) -> dict[str, Chart]:
    if report.status == "evaluated":
        return {}
    title = "Convergence" if report.status == "converged" else f"Stopped: {report.status}"
    return {title: partial(charts.draw_convergence, report=report)}


def is_wide(views: Iterable[View]) -> bool:
    return min(view.aspect for view in views) > _WIDE


class Page:
    """It is filled from the top."""

    def __init__(self, width: float, length_unit: str) -> None:
        self._width, self._length_unit, self._top = width, length_unit, 0.0
        self.figure = Figure(figsize=(width, 1))

    @classmethod
    def of(cls, panels: list[Panel], length_unit: str) -> "Page":
        """Panels in a grid that suits their shape."""
        first = panels[0].views
        if is_wide(view for panel in panels for view in panel.views):
            columns = 1
        elif len(panels) == 4 and (
            len(first) == 1 or sum(1 / each.aspect for each in first) < _TALL
        ):
            columns = 2
        elif len(panels) in (5, 6):
            columns = 3
        else:
            columns = min(len(panels), max(_COLUMN))
        page = cls(columns * (_COLUMN[columns] + _GUTTER) - _GUTTER, length_unit)
        for row in batched(panels, columns):
            page.add_panels(row, _COLUMN[columns], 2.0 if columns == 1 else 3.7)
        return page

    def add_heading(self, text: str) -> None:
        """Above all else."""
        self.figure.text(0, 1 + _TITLE, text, size=13, va="center")

    def add_panels(self, row: Sequence[Panel], width: float, tallest: float) -> None:
        def heights_of(panels: Sequence[Panel], width: float) -> list[float]:
            by_level = zip_longest(*(panel.views for panel in panels))
            return [min(tallest, max(width / x.aspect for x in views if x)) for views in by_level]

        sizes = [(width, heights_of(row, width))] * len(row)
        room = self._width - (len(row) - 1) * (width + _GUTTER)
        if row[-1].may_grow and room > 2 * width:
            sizes[-1] = room, heights_of(row[-1:], room)
        spare = _BELOW_BAR if any(panel.last_scale for panel in row) else 0.0
        self._top = 0.25 + max(
            self._add_panel(panel, index * (width + _GUTTER), *sizes[index], spare)
            for index, panel in enumerate(row)
        )

    def add_charts(self, charts: Mapping[str, Chart]) -> None:
        """Side by side as far as they fit, each under its title."""
        for row in batched(charts.items(), int((self._width + _GUTTER) / _LEAST_PITCH)):
            pitch = (self._width + _GUTTER) / len(row)
            for index, (title, chart) in enumerate(row):
                self._title(index * pitch, title)
                chart(self._axes(index * pitch, self._top + _TITLE, pitch - _GUTTER, _CHART))
            self._top += _TITLE + _CHART + _BELOW_VIEW

    def add_courses(self, charts: Mapping[str, Chart], beside: Panel | None = None) -> None:
        """Charts below one another, with room for their legends on the right."""
        start, left, height = self._top, 0.0, _CHART
        if beside is not None:
            self.add_panels([beside], _COLUMN[2], _COLUMN[3])
            left = _COLUMN[2] + 1.3 * _GUTTER
            height = max(height, (self._top - start) / len(charts) - _TITLE - _BELOW_VIEW)
        end, self._top = self._top, start
        for title, chart in charts.items():
            self._title(left, title)
            chart(self._axes(left, self._top + _TITLE, self._width - left - _LEGEND, height))
            self._top += _TITLE + height + _BELOW_VIEW
        self._top = max(self._top, end)

    def add_strip(self, panels: Mapping[str, Panel], columns: int) -> None:
        """One field at several moments, each in one bare view, and their common colour bar."""
        first = next(iter(panels.values()))
        self._title(0, title := labelled(first.title, first.unit))
        pitch = (self._width + _SEAM) / columns
        height = min(_COLUMN[4], (pitch - _SEAM) / first.views[0].aspect)
        width = height * first.views[0].aspect
        if first.scale is not None:
            left = max(_COLUMN[4], _LETTER * len(title)) + _SEAM
            bar = self._axes(left, self._top - _BAR, _COLUMN[4], _BAR)
            _colour_bar(bar, first.scale, _COLUMN[4])
        self._top += _LINE
        for row in batched(panels.items(), columns):
            self._top += _TITLE + 0.05
            for index, (moment, panel) in enumerate(row):
                (view,) = panel.views
                axes = self._axes(index * pitch, self._top, width, height)
                draw_view(axes, view, panel.name, panel.scale, self._length_unit)
                axes.set_title(moment, loc="left", size=9.5, pad=5 if view.curves else 3)
                if index:
                    axes.set(ylabel="", yticklabels=[])
                    for text in axes.texts[: 1 if view.axes else 4]:  # the caption and the triad
                        text.set_visible(False)
            self._top += height + (_BELOW_VIEW - 0.2 if view.axes else 0.1)
        self._top += 0.35

    def _add_panel(
        self, panel: Panel, left: float, column: float, heights: list[float], spare: float
    ) -> float:
        """Leaves `spare` between views for a further colour bar. Returns where the panel ends."""
        self._title(left, labelled(panel.title, panel.unit))
        top, bar = self._top + _TITLE, min(column, _COLUMN[2])
        for view, height in zip(panel.views, heights, strict=False):
            is_last = view is panel.views[-1]
            scale = (is_last and panel.last_scale) or panel.scale
            width = min(column, height * view.aspect)
            axes = self._axes(left, top, width, width / view.aspect)
            draw_view(axes, view, panel.name, scale, self._length_unit)
            panel.overlay(axes, view)
            top += height + (_BELOW_VIEW if view.axes else _BELOW_VIEW / 2)
            if scale is not None and (is_last or panel.last_scale):
                _colour_bar(self._axes(left, top - 0.1, bar, _BAR), scale, bar)
            if not is_last:
                top += spare
            elif scale is not None:
                top += _BELOW_BAR - 0.1
        for note in panel.notes:
            self.figure.text(left / self._width, 1 - top, note, size=9, va="center")
            top += _LINE
        if panel.swatches:
            self._key(left, top, panel.swatches)
            top += _LINE
        return top

    def _axes(self, left: float, top: float, width: float, height: float) -> Axes:
        box = left / self._width, 1 - top - height, width / self._width, height
        return self.figure.add_axes(box)

    def _title(self, left: float, text: str) -> None:
        place = left / self._width, 1 - self._top
        self.figure.text(*place, text, size=11.5, weight="bold", va="center")

    def _key(self, left: float, top: float, swatches: Mapping[str, str]) -> None:
        self.figure.legend(
            handles=[
                Patch(facecolor=colour, edgecolor=colours.INK, linewidth=0.6, label=label)
                for label, colour in swatches.items()
            ],
            loc="center left",
            bbox_to_anchor=(left / self._width, 1 - top - 0.02),
            ncols=len(swatches),
            frameon=False,
            fontsize=9,
            borderpad=0,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.3,
        )


def _colour_bar(axes: Axes, scale: ScalarMappable, width: float) -> None:
    ticks = colours.uneven_levels(scale)
    low, high = scale.get_clim()
    if ticks is None:
        ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks = ticks[np.abs(ticks - (low + high) / 2) < 0.5001 * (high - low)].clip(low, high)
        ticks[np.abs(ticks) < 1e-9 * (high - low)] = 0
    power = common_power(max(-low, high))
    labels = [f"{tick / 10.0**power:.8g}".replace("-", "−") for tick in ticks]
    step = math.ceil(_DIGIT * (max(map(len, labels)) + 1) * (len(labels) - 1) / width) or 1
    bar = axes.figure.colorbar(scale, axes, orientation="horizontal")
    bar.set_ticks(list(ticks[::step]), labels=labels[::step])
    bar.minorticks_off()
    axes.text(1.02, 0.4, power_label(power), transform=axes.transAxes, va="center")
