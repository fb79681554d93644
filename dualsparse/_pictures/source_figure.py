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
from dualsparse._pictures import charts, colours, marks, panels
from dualsparse._pictures.colours import INK, NEGATIVE, POSITIVE
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.courses import HUES, Timeline
from dualsparse._pictures.figure import Page
from dualsparse._pictures.panels import Panel
from dualsparse._pictures.source_report import SourceReport
from dualsparse._pictures.units import Units, labelled, verbatim
from dualsparse._pictures.views import View
from dualsparse._sources.source import Source, with_range

_USUAL = 2.0  # sigmas, within which 95% of the misfits lie
_LEAST_SCALE = 3.5  # sigmas, so that a good fit looks pale
_MOST_NAMES = 30
_HEADROOM = 2.5  # a range beyond this multiple of the highest rate runs off the chart
_HALO: Any = [withStroke(linewidth=2.6, foreground="white")]


def draw(
    report: SourceReport, contents: Contents, views: list[View], step: int, units: Units
) -> Figure:
    """The `views` are of this step."""
    log = report.log
    times = None if log.times is None else np.r_[log.times[0] - log.lengths[0], log.times]
    timeline = Timeline.of(times, log.lengths.size, units.time)
    moment = f"{timeline.moment(step)}; " * log.is_series
    row = [
        _source_panel(report, contents, views, moment, units),
        _misfit_panel(report, contents, views),
    ]
    page = Page.of(row, units.length)
    shown = {"Misfit by sensor": partial(_draw_misfits, report=report, contents=contents)}
    if report.sources:
        chart = partial(_draw_schedules, timeline=timeline) if log.is_series else _draw_rates
        shown["Rates"] = partial(chart, sources=report.sources, unit=units.control)
    page.add_charts(shown)
    return page.figure


def _source_panel(
    report: SourceReport, contents: Contents, views: list[View], moment: str, units: Units
) -> Panel:
    def overlay(axes: Axes, view: View) -> None:
        is_read = np.where(report.misfits.count(axis=1), 0, np.nan)
        marks.draw_sensors(axes, view, report.log.points, is_read, None)
        for number, source in enumerate(report.sources, 1):
            _mark(axes, view, source, number)

    key = "a box is a 95% range" + ", projected" * (len(views) > 1)
    notes = [moment + (key if report.sources else "no source")]
    for number, source in enumerate(report.sources, 1):
        rows = zip("xyz", source.position, *source.position_range, strict=False)
        texts = [f"{axis} = {with_range(*numbers)}" for axis, *numbers in rows]
        texts = texts if source.name is None else [verbatim(source.name)]
        notes += [f"{number}:  {text}".replace("-", "−") for text in texts[:1]]
        notes += [f"      {text}".replace("-", "−") for text in texts[1:]]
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
    disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": INK, "lw": 0.6}
    corner = tuple(corners.max(axis=0))
    axes.annotate(
        str(number), corner, (4, 4), textcoords="offset points", bbox=disc, size=8, zorder=7
    )


def _misfit_panel(report: SourceReport, contents: Contents, views: list[View]) -> Panel:
    """In a series each sensor shows the root mean square, with the sign of its mean."""
    misfits, log = report.misfits, report.log
    values = np.copysign(np.sqrt((misfits**2).mean(axis=1)), misfits.mean(axis=1)).filled(np.nan)
    scale = colours.error_scale(np.r_[values[np.isfinite(values)], _LEAST_SCALE])

    def overlay(axes: Axes, view: View) -> None:
        marks.draw_sensors(axes, view, log.points, values, scale)
        for label in report.suspects:
            place = view.frame[:2] @ log.points[log.labels.index(label)]
            axes.scatter(
                place[0], place[1], s=220, c="none", edgecolors=INK, linewidths=1.2, clip_on=False
            )
            axes.annotate(
                _name(label), place, (9, 4), textcoords="offset points", path_effects=_HALO
            )

    notes = [
        f"({contents.noun} − reading)/σ" + "; its RMS, with the sign of its mean" * log.is_series
    ]
    notes += ["of each sensor's worst component"] * (contents.width > 1)
    notes += ["a ring marks a suspect"] * bool(report.suspects)
    if len(views) > 1:
        views = [replace(view, caption="all sensors, projected") for view in views]
    bare = [
        replace(x, images=x.images | {"target": np.nan * x.images["state"]}, curves={})
        for x in views
    ]
    return Panel("Misfit", "target", bare, scale, "σ", notes, overlay=overlay)


def _name(label: str | int) -> str:
    return verbatim(charts.shortened(str(label)))


def _draw_misfits(axes: Axes, report: SourceReport, contents: Contents) -> None:
    misfits, labels = report.misfits.filled(np.nan), report.log.labels
    axes.axhspan(-_USUAL, _USUAL, color="0.93", linewidth=0, zorder=0)
    if report.log.is_series:
        places, values = np.arange(len(labels)).repeat(misfits.shape[1]), misfits.ravel()
        axes.scatter(places, values, 4, np.where(values > 0, POSITIVE, NEGATIVE), linewidths=0)
    charts.draw_misfits(axes, misfits[:, 0] * (np.nan if report.log.is_series else 1), "σ")
    largest = max(1.1 * np.nanmax(np.abs(misfits)), _LEAST_SCALE)
    axes.set_ylim(-largest, largest)
    if contents.width > 1:
        axes.set_xlabel(f"reading, from 0; {contents.width} a sensor")
    if len(labels) <= _MOST_NAMES and isinstance(labels[0], str):
        axes.set_xticks(range(len(labels)), list(map(_name, labels)), rotation=90, size=7)
        axes.set_xlabel("")


def _limits(axes: Axes, rates: Array, ends: Array) -> tuple[float, float]:
    most = _HEADROOM * np.abs(rates).max() or 1.0
    low, high = max(ends.min(initial=0), -most), min(ends.max(initial=0), most)
    axes.set_ylim(*(limits := (1.05 * low, 1.05 * (high if high > low else 1))))
    return limits


def _draw_rates(axes: Axes, sources: list[Source], unit: str) -> None:
    rates, places = np.array([x.rate for x in sources]), np.arange(1, len(sources) + 1)
    ends = np.array([x.rate_range for x in sources]).T
    low, high = 2 * np.array(_limits(axes, rates, ends))
    axes.bar(places, rates, 0.6, color=np.where(rates > 0, POSITIVE, NEGATIVE), alpha=0.6)
    axes.errorbar(places, rates, np.abs(ends.clip(low, high) - rates), fmt="none", c=INK, capsize=4)
    margin = max(0.7, (5 - places.size) / 2)  # keeps a few bars narrow
    axes.set(xticks=places, xlim=(1 - margin, places[-1] + margin), xlabel="source")
    axes.set_ylabel(labelled("rate", unit))
    charts.plain(axes)


def _draw_schedules(axes: Axes, sources: list[Source], unit: str, timeline: Timeline) -> None:
    rates, ends = np.array([x.rate for x in sources]), np.array([x.rate_range for x in sources])
    ends = ends.clip(*2 * np.array(_limits(axes, rates, ends)))
    for index, (rate, (low, high)) in enumerate(zip(rates, ends, strict=True)):
        style: dict[str, Any] = {"color": HUES[index % len(HUES)], "label": str(index + 1)}
        if timeline.start is None:
            places = timeline.side_by_side(index, len(sources))
            axes.errorbar(places, rate, np.abs([low, high] - rate), fmt="o", capsize=3, **style)
        else:
            edges = np.r_[timeline.start, timeline.places]
            axes.stairs(high, edges, baseline=low, fill=True, color=style["color"], alpha=0.2, lw=0)
            axes.stairs(rate, edges, baseline=None, linewidth=1.5, **style)
    axes.set_ylabel(labelled("rate", unit))
    timeline.lay_out(axes)
    if len(sources) > 1:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderpad=0)
