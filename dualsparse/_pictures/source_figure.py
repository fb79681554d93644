"""The page of located sources: where they are and how strong, and how each sensor is fitted."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy.spatial import ConvexHull

from dualsparse._parallel import Array
from dualsparse._pictures import charts, colours, marks, panels, step_charts
from dualsparse._pictures.colours import INK, LINE_COLOURS, NEGATIVE, POSITIVE
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.formats import with_minus
from dualsparse._pictures.misfits import Misfits
from dualsparse._pictures.page import Chart, Page, Panel
from dualsparse._pictures.source_report import SourceReport
from dualsparse._pictures.timeline import Timeline
from dualsparse._pictures.units import Units, labelled, shortened, verbatim
from dualsparse._pictures.views import View
from dualsparse._sources.source import Source, with_range

_HEADROOM = 2.5  # a range beyond this multiple of the highest rate runs off the chart
_HALO: Any = [withStroke(linewidth=2.6, foreground="white")]


def draw(
    report: SourceReport,
    contents: Contents,
    views: list[View],
    timeline: Timeline | None,
    step: int,
    units: Units,
) -> Figure:
    """The `views` are of this step."""
    log, label = report.log, f"{timeline.label(step)}; " if timeline else ""
    misfits = Misfits(
        log.points, log.labels, report.misfits.filled(np.nan).T, True, contents, units
    )
    row = [
        _source_panel(report, contents, views, label, units),
        _misfit_panel(report, misfits, views),
    ]
    page = Page.of(row, units.length)
    shown: dict[str, Chart] = {"Misfit by sensor": misfits.draw_by_sensor}
    if report.sources:
        chart = partial(_draw_schedules, timeline=timeline) if timeline else _draw_rates
        shown["Rates"] = partial(chart, sources=report.sources, unit=units.control)
    page.add_charts(shown)
    return page.figure


def _source_panel(
    report: SourceReport, contents: Contents, views: list[View], label: str, units: Units
) -> Panel:
    def overlay(axes: Axes, view: View) -> None:
        is_read = np.where(report.misfits.count(axis=1), 0, np.nan)
        marks.draw_sensors(axes, view, report.log.points, is_read, None)
        for number, source in enumerate(report.sources, 1):
            _mark(axes, view, source, number)

    key = "a box is a 95% range" + ", projected" * (len(views) > 1)
    notes = [label + (key if report.sources else "no source")]
    for number, source in enumerate(report.sources, 1):
        rows = zip("xyz", source.position, *source.position_range, strict=False)
        texts = [with_minus(f"{axis} = {with_range(*numbers)}") for axis, *numbers in rows]
        texts = texts if source.name is None else [verbatim(source.name)]
        notes += [f"{number}:  {text}" for text in texts[:1]]
        notes += [f"      {text}" for text in texts[1:]]
    notes += ["There are doubts: see the warning."] * report.has_doubts
    scale = colours.field_scale(panels.shown_values(views, "state"))
    part = contents.parts[0]
    title = f"{part.title}{',' * (len(part.components) > 1)} and sources"
    return Panel(title, part.name, views, scale, units.of_part(part), notes, overlay=overlay)


def _mark(axes: Axes, view: View, source: Source, number: int) -> None:
    frame = view.frame[:2, : source.position.size]
    corners = np.array([*product(*zip(*source.position_range, strict=True))]) @ frame.T
    if np.ptp(corners, axis=0).any():
        # A box on a wall is flat, and Qhull needs it joggled.
        outline = corners[ConvexHull(corners - corners[0], qhull_options="QJ").vertices]
        line: dict[str, Any] = {"path_effects": _HALO, "clip_on": False, "zorder": 5}
        axes.plot(*np.r_[outline, outline[:1]].T, color=POSITIVE, linewidth=1.2, **line)
    place = frame @ source.position
    axes.scatter(
        place[0],
        place[1],
        s=14,
        c=POSITIVE,
        edgecolors="white",
        linewidths=0.6,
        zorder=6,
        clip_on=False,
    )
    corner = tuple(corners.max(axis=0))
    axes.annotate(
        str(number),
        corner,
        (4, 4),
        textcoords="offset points",
        bbox=marks.NUMBER_DISC,
        size=8,
        zorder=7,
    )


def _misfit_panel(report: SourceReport, misfits: Misfits, views: list[View]) -> Panel:
    notes = ["σ is estimated from the misfits"] * (not report.log.has_noise)
    panel = misfits.panel(views, notes + ["a ring marks a suspect"] * bool(report.suspects))

    def overlay(axes: Axes, view: View) -> None:
        panel.overlay(axes, view)
        for label in report.suspects:
            place = view.frame[:2] @ misfits.points[misfits.labels.index(label)]
            axes.scatter(
                place[0], place[1], s=220, c="none", edgecolors=INK, linewidths=1.2, clip_on=False
            )
            axes.annotate(
                shortened(label), place, (9, 4), textcoords="offset points", path_effects=_HALO
            )

    return replace(panel, overlay=overlay)


def _set_rate_range(axes: Axes, rates: Array, ends: Array) -> tuple[float, float]:
    most = _HEADROOM * np.abs(rates).max() or 1.0
    low, high = max(ends.min(initial=0), -most), min(ends.max(initial=0), most)
    axes.set_ylim(*(limits := (1.05 * low, 1.05 * (high if high > low else 1))))
    return limits


def _draw_rates(axes: Axes, sources: list[Source], unit: str) -> None:
    rates, places = np.array([x.rate for x in sources]), np.arange(1, len(sources) + 1)
    ends = np.array([x.rate_range for x in sources]).T
    low, high = 2 * np.array(_set_rate_range(axes, rates, ends))
    axes.bar(places, rates, 0.6, color=np.where(rates > 0, POSITIVE, NEGATIVE), alpha=0.6)
    axes.errorbar(places, rates, np.abs(ends.clip(low, high) - rates), fmt="none", c=INK, capsize=4)
    charts.keep_bars_narrow(axes, places[-1])
    axes.set(xticks=places, xlabel="source")
    axes.set_ylabel(labelled("rate", unit))
    charts.plain(axes)


def _draw_schedules(axes: Axes, sources: list[Source], unit: str, timeline: Timeline) -> None:
    rates, ends = np.array([x.rate for x in sources]), np.array([x.rate_range for x in sources])
    ends = ends.clip(*2 * np.array(_set_rate_range(axes, rates, ends)))
    for index, (rate, (low, high)) in enumerate(zip(rates, ends, strict=True)):
        style: dict[str, Any] = {
            "color": LINE_COLOURS[index % len(LINE_COLOURS)],
            "label": str(index + 1),
        }
        if not timeline.has_times:
            places = timeline.side_by_side(index, len(sources))
            axes.errorbar(places, rate, np.abs([low, high] - rate), fmt="o", capsize=3, **style)
        else:
            edges = timeline.edges
            axes.stairs(high, edges, baseline=low, fill=True, color=style["color"], alpha=0.2, lw=0)
            axes.stairs(rate, edges, baseline=None, linewidth=1.5, **style)
    axes.set_ylabel(labelled("rate", unit))
    step_charts.lay_out(axes, timeline)
    if len(sources) > 1:
        charts.legend_above(axes)
