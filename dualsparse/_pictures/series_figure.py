"""The page of a series, and the frames of its animation. Colour scales hold for all steps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dualsparse._parallel import Array
from dualsparse._pictures import colours, limit_marks, panels, step_charts
from dualsparse._pictures.contents import titled
from dualsparse._pictures.figure import convergence_chart
from dualsparse._pictures.misfits import Misfits
from dualsparse._pictures.page import Chart, Page, Panel, is_wide
from dualsparse._pictures.series_scene import SNAPSHOTS, SeriesScene
from dualsparse._pictures.timeline import Timeline
from dualsparse._pictures.units import Units
from dualsparse._pictures.views import View
from dualsparse._records.report import Report

_WIDTH = 11.5  # inches
_STATE_BANDS = 70  # one step may span little of a scale that serves them all
_LIMIT_ROW = 0.3  # inches for each in the chart of active limits
_LONG = 4.5  # views that are wider than this go two by two


def draw(series: SeriesScene, report: Report, units: Units) -> Figure:
    page, timeline = Page(_WIDTH, units.length), series.timeline.in_unit(units.time)
    placement, charts = _placement_panel(series, units), _charts(series, report, timeline, units)
    if is_wide(placement.views):
        page.add_panels([placement], _WIDTH, 2.0)
        page.add_step_charts(*charts)
    else:
        page.add_step_charts(*charts, beside=placement)
    strips = {x[0].name: x for x in zip(*_step_panels(series, units).values(), strict=True)}
    # The placement and the schedules say all there is to say of candidates.
    if series.placement.candidates or not series.placement.actuators:
        del strips["control"]
    for name, strip in strips.items():
        has_rms = name == ("error" if "error" in strips else "state")
        labels = [
            "\n".join([timeline.label(step), *panels.rms_notes(scene, units) * has_rms])
            for step, scene in series.scenes.items()
        ]
        page.add_strip(strip, labels, 2 if strip[0].views[0].aspect > _LONG else SNAPSHOTS)
    if report.status != "converged":
        page.add_charts(convergence_chart(report))
    return page.figure


def frames(series: SeriesScene, report: Report, units: Units) -> Iterator[Figure]:
    timeline = series.timeline.in_unit(units.time)
    charts, heights = _charts(series, report, timeline, units)
    warnings = [f"(stopped: {report.status})"] * (report.status not in ("converged", "evaluated"))

    def with_cursor(axes: Axes, chart: Chart, step: int) -> None:
        chart(axes)
        step_charts.highlight(axes, timeline, step)

    for step, row in _step_panels(series, units).items():
        page, rms = Page.of(row, units.length), panels.rms_notes(series.scenes[step], units)
        page.add_heading("    ".join([timeline.label(step), *rms, *warnings]))
        page.add_step_charts(
            {
                title: partial(with_cursor, chart=chart, step=step)
                for title, chart in charts.items()
            },
            heights,
        )
        yield page.figure


def _charts(
    series: SeriesScene, report: Report, timeline: Timeline, units: Units
) -> tuple[dict[str, Chart], dict[str, float]]:
    """By title; and the heights of those that need their own."""
    charts: dict[str, Chart] = {}
    whole, contents = series.placement, series.placement.contents
    common: dict[str, Any] = {"timeline": timeline, "contents": contents, "units": units}
    rms = "".join(f"; overall {note}" for note in panels.rms_notes(whole, units))
    if whole.actuators:
        charts["Schedules" if timeline.has_times else "Settings"] = partial(
            step_charts.draw_schedules,
            scene=whole,
            active=series.active,
            timeline=timeline,
            units=units,
        )
    if readings := series.by_step.readings:
        charted, count = step_charts.charted_sensors(readings), len(readings.labels)
        noun = "sensors" if contents.width == 1 else "components"
        title = "Readings" + f" that vary most: {charted.size} of {count} {noun}" * (
            charted.size < count
        )
        charts[title] = partial(step_charts.draw_readings, readings=readings, **common)
        misfits = Misfits.of(readings, contents, units)
        charts[f"Misfits{rms}"] = partial(
            step_charts.draw_misfits, misfits=misfits, charted=charted, timeline=timeline
        )
    else:
        title = f"{contents.noun.capitalize()} and target{rms}" if whole.has_target else "State"
        charts[title] = partial(step_charts.draw_state, by_step=series.by_step, **common)
    limits = {f"state at the {name}": x for name, x in series.active.state_bounds.items()}
    limits |= limit_marks.constraint_lines(whole.constraints, report.status == "converged")
    if limits:
        charts["Active limits"] = partial(step_charts.draw_limits, limits=limits, timeline=timeline)
    return charts, {"Active limits": _LIMIT_ROW * len(limits)}


def _placement_panel(series: SeriesScene, units: Units) -> Panel:
    scene = series.placement
    scale = colours.amplitude_scale(scene.control_range)
    panel = panels.control_panel(scene, scale, units.control, scene)
    notes = [note.replace("; its colour is its sign", "") for note in panel.notes]

    def overlay(axes: Axes, view: View) -> None:
        panel.overlay(axes, view)
        _mark_sensors(axes, view, series)

    notes += ["▽ marks a sensor"] * bool(series.by_step.readings)
    return replace(panel, title="Placement: RMS control", notes=notes, overlay=overlay)


def _mark_sensors(axes: Axes, view: View, series: SeriesScene) -> None:
    """In the colours of their readings' chart."""
    if readings := series.by_step.readings:
        sensors = step_charts.charted_sensors(readings) // series.placement.contents.width
        hues = dict(reversed([*zip(sensors, colours.LINE_COLOURS, strict=False)]))
        fill = [hues.get(sensor, "white") for sensor in range(len(readings.points))]
        sizes = [30 if sensor in hues else 10 for sensor in range(len(fill))]
        right, up = view.frame[:2] @ readings.points.T
        dots = axes.scatter(right, up, sizes, fill, marker="v", edgecolors=colours.INK, lw=0.4)
        dots.set(zorder=4, clip_on=False)


def _step_panels(series: SeriesScene, units: Units) -> dict[int, list[Panel]]:
    """The state's parts; what is observed and its error, as far as they show; and the control."""
    contents = series.placement.contents
    largest = np.abs(_ends(series, "error"))
    observed = np.zeros(0) if contents.is_state else _ends(series, "observed")
    ranges = series.by_step.state_ranges.swapaxes(0, 1)
    part_scales = [colours.field_scale(each, _STATE_BANDS) for each in ranges]
    observed_scale = colours.field_scale(observed, _STATE_BANDS)
    error_scale = colours.error_scale(largest, contents.width == 1)
    control_scale = colours.control_scale(series.control_range)
    placed = replace(series.placement, views={"control": series.placement.views["control"][:1]})
    unit, notes = units.of_observed(contents), [contents.difference("target")]
    title = titled("Tracking error", contents.width)

    rows = {}
    for step, scene in series.scenes.items():
        views = scene.views["error"]
        row = [panels.part_panel(scene, x, part_scales[x.index], units) for x in contents.parts]
        # Each frame has the same key, so that nothing below it moves.
        key = limit_marks.state_bound_key(
            series.active.state_bounds, row[0].views, scene.state_bounds
        )
        row[0] = replace(row[0], key=key)
        if observed.size:
            row.append(panels.observed_panel(scene, views, observed_scale, units))
        if largest.size:
            row.append(panels.region_panel(title, "error", views, error_scale, unit, notes))
        rows[step] = [*row, panels.control_panel(scene, control_scale, units.control, placed)]
    return rows


def _ends(series: SeriesScene, name: str) -> Array:
    """The least and the greatest value of an observed field in each step that shows it."""
    by_step = (panels.shown_values(each.views["error"], name) for each in series.scenes.values())
    return np.array([[values.min(), values.max()] for values in by_step if values.size])
