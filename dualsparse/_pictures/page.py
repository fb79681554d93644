"""The layout of a page: panels, strips of steps, charts and text.

Lengths are in inches, from the top left. Saving crops the page to what was drawn.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import batched, zip_longest

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from dualsparse._parallel import Array
from dualsparse._pictures import limit_marks, ticks
from dualsparse._pictures.painting import draw_view
from dualsparse._pictures.units import labelled
from dualsparse._pictures.views import View

type Chart = Callable[[Axes], None]

STYLE = {
    "font.size": 9.5,
    "axes.linewidth": 0.6,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "savefig.dpi": 150,
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.15,
}

_COLUMN = {1: 8.0, 2: 3.7, 3: 3.0, 4: 2.6}  # by the number of columns
_GUTTER, _TITLE, _BELOW_VIEW, _CHART = 0.9, 0.35, 0.7, 1.4
_BAR, _BELOW_BAR, _LINE = 0.11, 0.46, 0.18
_SEAM, _LEGEND = 0.3, 1.3  # between the views of a strip, and right of a chart over the steps
_LETTER = 0.1  # the width of one in a title
_AXIS_LABEL = 0.4  # what the upright axis of a view needs beside its numbers
_BELOW_LABELS = 0.28  # from the lowest label of a chart to the next title
_LEAST_PITCH = 3.8  # of charts in a row
_TALL = 1.0  # four panels that are less tall than this, for their width, go two by two
_WIDE = 2.5  # if all views are wider than this, the fields go below one another


@dataclass(frozen=True)
class Panel:
    """One field in one or two views, with its title, colour bar and key."""

    title: str
    name: str  # of the views' image
    views: list[View]
    scale: ScalarMappable | None  # None if there is nothing to read off
    unit: str
    notes: list[str] = field(default_factory=list)
    key: list[Artist] = field(default_factory=list)  # each with its meaning as its label
    overlay: Callable[[Axes, View], None] = lambda axes, view: None
    state_bounds: dict[str, Array] = field(default_factory=dict)  # points at which each is active
    last_scale: ScalarMappable | None = None  # for the second of two views, if it needs its own
    may_grow: bool = False  # into the room that is left in its row


def is_wide(views: Iterable[View]) -> bool:
    return min(view.aspect for view in views) > _WIDE


class Page:
    """It is filled from the top."""

    def __init__(self, width: float, length_unit: str, gutter: float = _GUTTER) -> None:
        self._width, self._length_unit, self._top = width, length_unit, 0.0
        self._gutter = gutter  # between panels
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
        gutter = max(_gutter_for(view) for panel in panels for view in panel.views)
        page = cls(columns * (_COLUMN[columns] + gutter) - gutter, length_unit, gutter)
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
        room = self._width - (len(row) - 1) * (width + self._gutter)
        if row[-1].may_grow and room > 2 * width:
            sizes[-1] = room, heights_of(row[-1:], room)
        spare = _BELOW_BAR if any(panel.last_scale for panel in row) else 0.0
        self._top = 0.25 + max(
            self._add_panel(panel, index * (width + self._gutter), *sizes[index], spare)
            for index, panel in enumerate(row)
        )

    def add_lines(self, title: str, lines: Iterable[str]) -> None:
        self._title(0, title)
        self._top = self._lines(0, self._top + 1.5 * _LINE, lines) + _BELOW_LABELS

    def add_charts(self, charts: Mapping[str, Chart]) -> None:
        """Side by side as far as they fit, each under its title."""
        whole = self._width + self._gutter
        for row in batched(charts.items(), int(whole / _LEAST_PITCH)):
            pitch = whole / len(row)
            self._top = max(
                self._add_chart(title, chart, index * pitch, pitch - self._gutter, _CHART)
                for index, (title, chart) in enumerate(row)
            )

    def add_step_charts(
        self, charts: Mapping[str, Chart], heights: Mapping[str, float], beside: Panel | None = None
    ) -> None:
        """Below one another, with room for their legends on the right. Some may have `heights`."""
        start, left, height = self._top, 0.0, _CHART
        if beside is not None:
            self.add_panels([beside], _COLUMN[2], _COLUMN[3])
            left = _COLUMN[2] + 1.3 * _GUTTER
            height = max(height, (self._top - start) / len(charts) - _TITLE - _BELOW_VIEW)
        end, self._top, width = self._top, start, self._width - left - _LEGEND
        for title, chart in charts.items():
            self._top = self._add_chart(title, chart, left, width, heights.get(title, height))
        self._top = max(self._top, end)

    def _add_chart(
        self, title: str, chart: Chart, left: float, width: float, height: float
    ) -> float:
        """Returns where it ends, which long names or a long legend may push down."""
        self._title(left, title)
        chart(axes := self._axes(left, self._top + _TITLE, width, height))
        box = axes.get_tightbbox()
        assert box is not None
        return 1 - box.y0 / self.figure.dpi + _BELOW_LABELS

    def add_strip(self, panels: Sequence[Panel], labels: Sequence[str], columns: int) -> None:
        """One field in several steps, each in one bare view, and their common colour bar."""
        first = panels[0]
        self._title(0, title := labelled(first.title, first.unit))
        pitch = (self._width + _SEAM) / columns
        height = min(_COLUMN[4], (pitch - _SEAM) / first.views[0].aspect)
        width = height * first.views[0].aspect
        left = max(_COLUMN[4], _LETTER * len(title)) + _SEAM
        if first.scale is not None:
            ticks.draw_colour_bar(self._axes(left, self._top - _BAR, _COLUMN[4], _BAR), first.scale)
        key = {each.get_label(): each for panel in panels for each in panel.key}
        self._key(left + _COLUMN[4] + _GUTTER, self._top - _BAR / 2, [*key.values()])
        self._top += _LINE
        for row in batched(zip(labels, panels, strict=True), columns):
            self._top += _TITLE + 0.05 + _LINE * max(label.count("\n") for label, _ in row)
            for index, (label, panel) in enumerate(row):
                (view,) = panel.views
                axes = self._axes(index * pitch, self._top, width, height)
                self._draw_view(axes, panel, view, panel.scale)
                axes.set_title(label, loc="left", size=9.5, pad=5 if view.curves else 3)
                _clear_seam(axes, pitch)
                if index:
                    axes.set(ylabel="", yticklabels=[])
                    for text in axes.texts[: 1 if view.axes else 4]:  # the caption and the triad
                        text.set_visible(False)
            self._top += height + (_BELOW_VIEW - 0.2 if view.axes else 0.1)
        self._top += 0.35

    def _draw_view(
        self, axes: Axes, panel: Panel, view: View, scale: ScalarMappable | None
    ) -> None:
        draw_view(axes, view, panel.name, scale, self._length_unit)
        limit_marks.draw_state_bounds(axes, view, panel.views, panel.state_bounds)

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
            self._draw_view(axes, panel, view, scale)
            panel.overlay(axes, view)
            top += height + (_BELOW_VIEW if view.axes else _BELOW_VIEW / 2)
            if scale is not None and (is_last or panel.last_scale):
                ticks.draw_colour_bar(self._axes(left, top - 0.1, bar, _BAR), scale)
            if not is_last:
                top += spare
            elif scale is not None:
                top += _BELOW_BAR - 0.1
        top = self._lines(left, top, panel.notes)
        self._key(left, top, panel.key)
        return top + _LINE * bool(panel.key)

    def _lines(self, left: float, top: float, lines: Iterable[str]) -> float:
        for line in lines:
            self.figure.text(left / self._width, 1 - top, line, size=9, va="center")
            top += _LINE
        return top

    def _axes(self, left: float, top: float, width: float, height: float) -> Axes:
        box = left / self._width, 1 - top - height, width / self._width, height
        return self.figure.add_axes(box)

    def _title(self, left: float, text: str) -> None:
        place = left / self._width, 1 - self._top
        self.figure.text(*place, text, size=11.5, weight="bold", va="center")

    def _key(self, left: float, top: float, handles: list[Artist]) -> None:
        if not handles:
            return
        self.figure.legend(
            handles=handles,
            loc="center left",
            bbox_to_anchor=(left / self._width, 1 - top - 0.02),
            ncols=len(handles),
            frameon=False,
            fontsize=9,
            borderpad=0,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.3,
            handletextpad=0.4,
        )


def _gutter_for(view: View) -> float:
    """Map coordinates need more than the usual."""
    if view.axes is None:
        return _GUTTER
    ends = view.low[1], view.high[1]
    widest = ticks.label_width(ticks.round_ticks(*ends), ticks.coordinate_power(*ends))
    return max(_GUTTER, widest + _AXIS_LABEL)


def _clear_seam(axes: Axes, pitch: float) -> None:
    """Drop the last tick of a view if its label would meet the first of the next view."""
    places, ends = axes.get_xticks(), axes.get_xlim()
    if places.size > 1:
        gap = pitch - ticks.inches(axes)[0] * np.ptp(places) / np.ptp(ends)
        if gap < ticks.label_width(places, ticks.coordinate_power(*ends)):
            axes.set_xticks(places[:-1])
