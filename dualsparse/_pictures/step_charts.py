"""Charts over the steps of a series: schedules, the state, readings, misfits and active limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dualsparse._parallel import Array, Indices, Mask
from dualsparse._pictures import charts, limit_marks, ticks
from dualsparse._pictures.colours import FAINT, INK, LIMIT, LINE_COLOURS, NEGATIVE, POSITIVE
from dualsparse._pictures.contents import Contents, titled
from dualsparse._pictures.formats import common_power
from dualsparse._pictures.misfits import Misfits
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.scene import Readings, Scene
from dualsparse._pictures.series_scene import ActiveSteps, StepValues
from dualsparse._pictures.timeline import Timeline
from dualsparse._pictures.units import Units, labelled, shortened

_MOST_SENSORS = 8
_AT_BOUND: dict[str, Any] = {"ls": "", "marker": "o", "ms": 4.5, "mfc": "white", "mew": 1.1}
_AT_RAMP: dict[str, Any] = {"ls": "", "marker": "x", "ms": 5, "mew": 1.3}


def lay_out(axes: Axes, timeline: Timeline) -> None:
    """The lying axis of a chart, once that is drawn."""
    axes.set_xlim(start := timeline.edges[0], end := timeline.edges[-1])
    charts.plain(axes)
    if timeline.has_times:
        power = common_power(start, end)
        places = ticks.round_ticks(start, end, width=ticks.inches(axes)[0], power=power)
        ticks.set_ticks(axes.xaxis, places, power)
        axes.set_xlabel(labelled("time", timeline.unit))
    elif timeline.names:
        charts.name_along(axes, timeline.places, map(shortened, timeline.names))
    else:
        axes.set_xlabel("load case")
        charts.count_along(axes)


def highlight(axes: Axes, timeline: Timeline, step: int) -> None:
    begin, end = timeline.edges[step : step + 2]
    axes.axvspan(begin, end, color="0.9", linewidth=0, zorder=0)
    if timeline.has_times:
        axes.axvline(end, color=INK, linewidth=0.8, clip_on=False)


def draw_schedules(
    axes: Axes, scene: Scene, active: ActiveSteps, timeline: Timeline, units: Units
) -> None:
    """Candidates of one kind show their levels. Other actuators show their integrals."""
    numbered, others = scene.actuators[:MOST_NUMBERED], scene.actuators[MOST_NUMBERED:]
    has_levels = scene.candidates is not None and scene.candidates.on_scale.all()
    are_totals, lines = scene.candidates is not None and scene.candidates.are_totals, {}
    sizes = [each.size if has_levels and not are_totals else 1 for each in scene.actuators]
    for index, each in enumerate(numbered):
        label = charts.actuator_label(index + 1, each)
        lines[label] = each.integral / sizes[index], LINE_COLOURS[index]
    if others:
        size = sum(sizes[MOST_NUMBERED:]) if has_levels else 1
        label = "mean of the rest" if has_levels else "the rest"
        lines[label] = sum(each.integral for each in others) / size, "0.7"
    for index, (label, (values, colour)) in enumerate(lines.items()):
        if timeline.has_times:
            # Dashes keep both of a symmetric pair in sight.
            style: dict[str, Any] = {"ls": (0, (2, 2)), "zorder": 3} if index % 2 else {}
            places, heights = timeline.middles, np.r_[values[0], values]
            axes.step(
                timeline.edges, heights, where="pre", label=label, color=colour, lw=1.5, **style
            )
        else:
            places = timeline.side_by_side(index, len(lines))
            axes.bar(places, values, 0.75 / len(lines), color=colour, label=label)
        if index < len(numbered):
            at_bound, at_ramp = active.bounds[index], active.ramps[index]
            halfway = (values + np.roll(values, 1)) / 2
            axes.plot(places[at_bound], values[at_bound], mec=colour, zorder=4, **_AT_BOUND)
            axes.plot(timeline.edges[:-1][at_ramp], halfway[at_ramp], mec=colour, **_AT_RAMP)
    axes.axhline(0, color=INK, linewidth=0.6, zorder=0.9)
    axes.set_ylabel(labelled("level", units.control) if has_levels else "∫ control")
    lay_out(axes, timeline)
    handles = axes.get_legend_handles_labels()[0]
    if active.bounds.any():
        handles.append(Line2D([], [], mec=INK, label=limit_marks.AT_BOUND, **_AT_BOUND))
    if active.ramps.any():
        handles.append(Line2D([], [], mec=INK, label="at its ramp", **_AT_RAMP))
    _legend(axes, handles=handles)


def draw_limits(axes: Axes, limits: Mapping[str, Mask], timeline: Timeline) -> None:
    """For each limit a line of text, over a bar through the steps in which it is active."""
    spans = np.c_[timeline.edges[:-1], np.diff(timeline.edges)]
    for row, (text, is_active) in enumerate(limits.items()):
        # A summed constraint has one row for all steps.
        bars = spans[np.broadcast_to(is_active, len(spans))]
        axes.broken_barh(
            bars.tolist(),
            (row + 0.62, 0.24),
            color=LIMIT,
            linewidth=0,
            snap=True,
            antialiased=False,
        )
        axes.text(0.005, row + 0.52, text, size=8.5, transform=axes.get_yaxis_transform())
    axes.set(ylim=(len(limits) + 0.1, 0), yticks=[])
    lay_out(axes, timeline)
    axes.spines["left"].set_visible(False)


def draw_state(
    axes: Axes, by_step: StepValues, timeline: Timeline, contents: Contents, units: Units
) -> None:
    """What is observed, and the state's extremes if that is the state, or if there is nothing."""
    has_extremes = contents.is_state or np.isnan(by_step.observed_range).all()
    x, on_a_line = timeline.places, timeline.is_continuous

    def draw(values: Array, label: str, colour: str, dashes: str, marker: str) -> None:
        style: dict[str, Any] = {"ls": dashes} if on_a_line else {"ls": "", "marker": marker}
        if not np.isnan(values).all():
            axes.plot(x, values, color=colour, linewidth=1.3, label=label, **style)

    if has_extremes:
        draw(by_step.state_range[:, 1], "highest anywhere", POSITIVE, ":", "^")
    if not np.isnan(by_step.observed_range).all():
        band: dict[str, Any] = {"color": "#b9dcc9", "label": "range, observed"}
        low, high = by_step.observed_range.T
        if on_a_line:
            axes.fill_between(x, low, high, linewidth=0, **band)
        else:
            axes.vlines(x, low, high, linewidth=12, zorder=1, **band)
    draw(by_step.mean_state, "mean, observed", "#00794f", "-", "o")
    draw(by_step.mean_target, "mean of the target", INK, "--", "x")
    label, unit = titled("observed", contents.width), units.of_observed(contents)
    if has_extremes:
        draw(by_step.state_range[:, 0], "lowest anywhere", NEGATIVE, ":", "v")
        label = contents.parts[0].title.lower()
        unit = unit if contents.is_state else units.of_part(contents.parts[0])
    axes.set_ylabel(labelled(label, unit))
    lay_out(axes, timeline)
    _legend(axes)


def charted_sensors(readings: Readings) -> Indices:
    """The readings that vary most; failing that, the first."""
    measured = np.ma.masked_invalid(readings.measured)
    spans = measured.ptp(axis=0).filled(-1)
    return np.sort(np.argsort(-spans, kind="stable")[: min(_MOST_SENSORS, (spans >= 0).sum())])


def draw_readings(
    axes: Axes, readings: Readings, timeline: Timeline, contents: Contents, units: Units
) -> None:
    sensors = charted_sensors(readings)
    on_a_line = timeline.is_continuous
    line: dict[str, Any] = {"lw": 1.1} if on_a_line else {"ls": "", "marker": "_", "ms": 12}
    dot, handles = _dot(timeline), []
    for index, (sensor, colour) in enumerate(zip(sensors, LINE_COLOURS, strict=False)):
        x = timeline.side_by_side(index, sensors.size)
        axes.plot(x, readings.measured[:, sensor], color=colour, mew=0, **dot)
        axes.plot(x, readings.fitted[:, sensor], color=colour, **line)
        name = shortened(readings.labels[sensor])
        handles.append(Line2D([], [], color=colour, ls="", marker="v", label=f"sensor {name}"))
    handles.append(Line2D([], [], color=INK, label="reading", **dot))
    handles.append(Line2D([], [], color=INK, label=contents.noun, **line))
    axes.set_ylabel(labelled(contents.noun, units.of_observed(contents)))
    lay_out(axes, timeline)
    _legend(axes, handles=handles)


def draw_misfits(axes: Axes, misfits: Misfits, charted: Indices, timeline: Timeline) -> None:
    """Of all readings. Those that are `charted` have the colours of that chart."""
    others = np.delete(misfits.values, charted, axis=1)
    places = timeline.places.repeat(others.shape[1])
    axes.plot(
        places,
        others.ravel(),
        color=FAINT,
        mew=0,
        label="other sensors" * bool(others.size),
        **_dot(timeline),
    )
    for index, (sensor, colour) in enumerate(zip(charted, LINE_COLOURS, strict=False)):
        places = timeline.side_by_side(index, charted.size)
        axes.plot(places, misfits.values[:, sensor], color=colour, mew=0, **_dot(timeline))
    misfits.lay_out(axes)
    lay_out(axes, timeline)
    _legend(axes)


def _dot(timeline: Timeline) -> dict[str, Any]:
    size = np.clip(150 / timeline.places.size, 1, 4)
    return {"ls": "", "marker": "o", "ms": size, "clip_on": False}


def _legend(axes: Axes, **given: Any) -> None:
    if count := len(given.get("handles") or axes.get_legend_handles_labels()[0]):
        tight: dict[str, Any] = {
            "borderpad": 0,
            "labelspacing": 0.25,
            "columnspacing": 0.8,
            "handletextpad": 0.5,
        }
        place: dict[str, Any] = {
            "loc": "upper left",
            "bbox_to_anchor": (1.01, 1.03),
            "ncols": 1 + (count > 13),
        }
        axes.legend(frameon=False, fontsize=8.5, handlelength=1.6, **place, **tight, **given)
