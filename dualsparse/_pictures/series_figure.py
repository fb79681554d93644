"""The page of a series, and the frames of its animation. Colour scales hold for all steps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dualsparse._parallel import Array
from dualsparse._pictures import colours, courses, panels
from dualsparse._pictures.contents import titled
from dualsparse._pictures.courses import Timeline
from dualsparse._pictures.figure import Chart, Page, convergence_chart, is_wide
from dualsparse._pictures.film import SNAPSHOTS, Film
from dualsparse._pictures.panels import Panel
from dualsparse._pictures.units import Units
from dualsparse._pictures.views import View
from dualsparse._records.report import Report

_WIDTH = 11.5  # inches
_STATE_BANDS = 70  # one step may span little of a scale that serves them all
_LONG = 4.5  # views that are wider than this go two by two


def draw(film: Film, report: Report, units: Units) -> Figure:
    page, timeline = Page(_WIDTH, units.length), _timeline(film, units)
    placement, charts = _placement_panel(film, units), _charts(film, timeline, units)
    if is_wide(placement.views):
        page.add_panels([placement], _WIDTH, 2.0)
        page.add_courses(charts)
    else:
        page.add_courses(charts, beside=placement)
    by_step = _step_panels(film, units)
    for strip in zip(*by_step.values(), strict=True):
        # The placement and the schedules say all there is to say of candidates.
        if strip[0].name == "control" and (film.placement.offer or not film.placement.actuators):
            continue
        moments = dict(zip(map(timeline.moment, by_step), strip, strict=True))
        page.add_strip(moments, 2 if strip[0].views[0].aspect > _LONG else SNAPSHOTS)
    if report.status != "converged":
        page.add_charts(convergence_chart(report))
    return page.figure


def frames(film: Film, report: Report, units: Units) -> Iterator[Figure]:
    timeline = _timeline(film, units)
    charts = _charts(film, timeline, units)
    warning = (
        "" if report.status in ("converged", "evaluated") else f"   (stopped: {report.status})"
    )

    def with_cursor(axes: Axes, chart: Chart, step: int) -> None:
        chart(axes)
        timeline.highlight(axes, step)

    for step, row in _step_panels(film, units).items():
        page = Page.of(row, units.length)
        page.add_heading(timeline.moment(step) + warning)
        page.add_courses(
            {title: partial(with_cursor, chart=chart, step=step) for title, chart in charts.items()}
        )
        yield page.figure


def _timeline(film: Film, units: Units) -> Timeline:
    return Timeline.of(film.course.times, len(film.course.state_range), units.time)


def _charts(film: Film, timeline: Timeline, units: Units) -> dict[str, Chart]:
    charts: dict[str, Chart] = {}
    contents = film.placement.contents
    common: dict[str, Any] = {"timeline": timeline, "contents": contents, "units": units}
    if film.placement.actuators:
        title = "Settings" if timeline.start is None else "Schedules"
        charts[title] = partial(
            courses.draw_schedules, scene=film.placement, timeline=timeline, units=units
        )
    if not (readings := film.course.readings):
        title = f"{contents.noun.capitalize()} and target" if film.placement.has_target else "State"
        return charts | {title: partial(courses.draw_state, course=film.course, **common)}
    shown, count = courses.charted_sensors(readings).size, len(readings.labels)
    noun = "sensors" if contents.width == 1 else "components"
    title = "Readings" + f" that vary most: {shown} of {count} {noun}" * (shown < count)
    return charts | {title: partial(courses.draw_readings, readings=readings, **common)}


def _placement_panel(film: Film, units: Units) -> Panel:
    scene = film.placement
    scale = colours.amplitude_scale(scene.control_range)
    panel = panels.control_panel(scene, scale, units.control, scene)
    notes = [note.replace("; its colour is its sign", "") for note in panel.notes]

    def overlay(axes: Axes, view: View) -> None:
        panel.overlay(axes, view)
        _mark_sensors(axes, view, film)

    notes += ["▽ marks a sensor"] * bool(film.course.readings)
    return replace(panel, title="Placement: RMS control", notes=notes, overlay=overlay)


def _mark_sensors(axes: Axes, view: View, film: Film) -> None:
    """In the colours of their readings' chart."""
    if readings := film.course.readings:
        sensors = courses.charted_sensors(readings) // film.placement.contents.width
        hues = dict(reversed([*zip(sensors, courses.HUES, strict=False)]))
        fill = [hues.get(sensor, "white") for sensor in range(len(readings.points))]
        sizes = [30 if sensor in hues else 10 for sensor in range(len(fill))]
        right, up = view.frame[:2] @ readings.points.T
        dots = axes.scatter(right, up, sizes, fill, marker="v", edgecolors=colours.INK, lw=0.4)
        dots.set(zorder=4, clip_on=False)


def _step_panels(film: Film, units: Units) -> dict[int, list[Panel]]:
    """The state's parts; what is observed and its error, as far as they show; and the control."""
    contents = film.placement.contents
    largest = np.abs(_ends(film, "error"))
    observed = np.zeros(0) if contents.is_state else _ends(film, "observed")
    ranges = film.course.state_ranges.swapaxes(0, 1)
    part_scales = [colours.field_scale(each, _STATE_BANDS) for each in ranges]
    observed_scale = colours.field_scale(observed, _STATE_BANDS)
    error_scale = colours.error_scale(largest, contents.width == 1)
    control_scale = colours.control_scale(film.control_range)
    placed = replace(film.placement, views={"control": film.placement.views["control"][:1]})
    unit, notes = units.of_observed(contents), [contents.difference("target")]
    title = titled("Tracking error", contents.width)

    rows = {}
    for step, scene in film.scenes.items():
        views = scene.views["error"]
        row = [panels.part_panel(scene, x, part_scales[x.index], units) for x in contents.parts]
        if observed.size:
            row.append(panels.observed_panel(scene, views, observed_scale, units))
        if largest.size:
            row.append(panels.region_panel(title, "error", views, error_scale, unit, notes))
        rows[step] = [*row, panels.control_panel(scene, control_scale, units.control, placed)]
    return rows


def _ends(film: Film, name: str) -> Array:
    """The least and the greatest value of an observed field in each step that shows it."""
    by_step = (panels.shown_values(each.views["error"], name) for each in film.scenes.values())
    return np.array([[values.min(), values.max()] for values in by_step if values.size])
