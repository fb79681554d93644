"""Charts over the steps of a series: the schedules, the state and the sensors' readings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dualsparse._parallel import Array, Indices
from dualsparse._pictures.charts import count_along, plain, shortened
from dualsparse._pictures.colours import INK, NEGATIVE, POSITIVE
from dualsparse._pictures.contents import Contents, titled
from dualsparse._pictures.film import Course
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.scene import Readings, Scene
from dualsparse._pictures.units import Units, labelled, verbatim

HUES: list[Any] = [
    *map(colormaps["tab10"], [0, 1, 2, 3, 4, 5, 6, 9, 8]),
    "#000000",
    "#0b3d66",
    "#e6b800",
]
_MOST_SENSORS = 8
_HOUR = 3600.0


@dataclass(frozen=True)
class Timeline:
    """The axis along which the steps lie."""

    places: Array  # one a step
    start: float | None  # None for load cases
    unit: str

    @classmethod
    def of(cls, times: Array | None, steps: int, unit: str) -> "Timeline":
        """`times` begin with the initial one. Load cases have none."""
        if times is None:
            return cls(np.arange(steps, dtype=float), None, "")
        in_hours = unit == "s" and np.ptp(times) > 2 * _HOUR
        times = times / _HOUR if in_hours else times
        return cls(times[1:], float(times[0]), "h" if in_hours else unit)

    def moment(self, step: int) -> str:
        if self.start is None:
            return f"case {step}"
        # With enough digits to tell it from its neighbours.
        gap = np.diff(self.places, prepend=self.start)[step : step + 2].min()
        digits = max(4, 2 + int(np.log10(max(abs(self.places[step]) / gap, 1))))
        time = float(f"{self.places[step]:.{digits}g}")
        moment = f"$t$ = {time:.12g}".replace(" -", " −")
        return f"{moment} {self.unit}".strip()

    def lay_out(self, axes: Axes) -> None:
        if self.start is None:
            axes.set(xlabel="load case", xlim=(-0.5, self.places.size - 0.5))
            count_along(axes)
        else:
            axes.set(xlabel=labelled("time", self.unit), xlim=(self.start, self.places[-1]))
        plain(axes)

    def highlight(self, axes: Axes, step: int) -> None:
        end = self.places[step]
        if self.start is None:
            axes.axvspan(end - 0.5, end + 0.5, color="0.9", linewidth=0, zorder=0)
        else:
            begin = self.places[step - 1] if step else self.start
            axes.axvspan(begin, end, color="0.9", linewidth=0, zorder=0)
            axes.axvline(end, color=INK, linewidth=0.8, clip_on=False)

    def side_by_side(self, index: int, count: int) -> Array:
        """Load cases have no order, so their values stand apart instead of on a line."""
        return self.places + (0.8 * ((index + 0.5) / count - 0.5) if self.start is None else 0)


def draw_schedules(axes: Axes, scene: Scene, timeline: Timeline, units: Units) -> None:
    """Candidates of one kind show their levels. Other actuators show their integrals."""
    numbered, others = scene.actuators[:MOST_NUMBERED], scene.actuators[MOST_NUMBERED:]
    has_levels = scene.offer is not None and scene.offer.on_scale.all()
    are_totals, lines = scene.offer is not None and scene.offer.are_totals, {}
    sizes = [each.size if has_levels and not are_totals else 1 for each in scene.actuators]
    for number, each in enumerate(numbered, 1):
        label = f"{number}  {verbatim(shortened(each.name or ''))}".strip()
        lines[label] = each.integral / sizes[number - 1], HUES[number - 1]
    if others:
        size = sum(sizes[MOST_NUMBERED:]) if has_levels else 1
        label = "mean of the rest" if has_levels else "the rest"
        lines[label] = sum(each.integral for each in others) / size, "0.7"
    for index, (label, (values, colour)) in enumerate(lines.items()):
        if timeline.start is None:
            places = timeline.side_by_side(index, len(lines))
            axes.bar(places, values, 0.75 / len(lines), color=colour, label=label)
        else:
            # Dashes keep both of a symmetric pair in sight.
            style: dict[str, Any] = {"ls": (0, (2, 2)), "zorder": 3} if index % 2 else {}
            edges = np.r_[timeline.start, timeline.places]
            heights = np.r_[values[0], values]
            axes.step(edges, heights, where="pre", label=label, color=colour, lw=1.5, **style)
    axes.axhline(0, color=INK, linewidth=0.6, zorder=0.9)
    axes.set_ylabel(labelled("level", units.control) if has_levels else "∫ control")
    timeline.lay_out(axes)
    _legend(axes)


def draw_state(
    axes: Axes, course: Course, timeline: Timeline, contents: Contents, units: Units
) -> None:
    """What is observed, and the state's extremes if that is the state, or if there is nothing."""
    has_extremes = contents.is_state or np.isnan(course.observed_range).all()
    x, on_a_line = timeline.places, timeline.start is not None and timeline.places.size > 1

    def draw(values: Array, label: str, colour: str, dashes: str, marker: str) -> None:
        style: dict[str, Any] = {"ls": dashes} if on_a_line else {"ls": "", "marker": marker}
        if not np.isnan(values).all():
            axes.plot(x, values, color=colour, linewidth=1.3, label=label, **style)

    if has_extremes:
        draw(course.state_range[:, 1], "highest anywhere", POSITIVE, ":", "^")
    if not np.isnan(course.observed_range).all():
        band: dict[str, Any] = {"color": "#b9dcc9", "label": "range, observed"}
        low, high = course.observed_range.T
        if on_a_line:
            axes.fill_between(x, low, high, linewidth=0, **band)
        else:
            axes.vlines(x, low, high, linewidth=12, zorder=1, **band)
    draw(course.mean_state, "mean, observed", "#00794f", "-", "o")
    draw(course.mean_target, "mean of the target", INK, "--", "x")
    label, unit = titled("observed", contents.width), units.of_observed(contents)
    if has_extremes:
        draw(course.state_range[:, 0], "lowest anywhere", NEGATIVE, ":", "v")
        label = contents.parts[0].title.lower()
        unit = unit if contents.is_state else units.of_part(contents.parts[0])
    axes.set_ylabel(labelled(label, unit))
    timeline.lay_out(axes)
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
    on_a_line = timeline.start is not None and timeline.places.size > 1
    line: dict[str, Any] = {"lw": 1.1} if on_a_line else {"ls": "", "marker": "_", "ms": 12}
    dot: dict[str, Any] = {"ls": "", "marker": "o", "ms": np.clip(150 / len(readings.fitted), 1, 4)}
    handles = []
    for index, (sensor, colour) in enumerate(zip(sensors, HUES, strict=False)):
        x = timeline.side_by_side(index, sensors.size)
        axes.plot(x, readings.measured[:, sensor], color=colour, mew=0, **dot)
        axes.plot(x, readings.fitted[:, sensor], color=colour, **line)
        name = verbatim(shortened(str(readings.labels[sensor])))
        handles.append(Line2D([], [], color=colour, ls="", marker="v", label=f"sensor {name}"))
    handles.append(Line2D([], [], color=INK, label="reading", **dot))
    handles.append(Line2D([], [], color=INK, label=contents.noun, **line))
    axes.set_ylabel(labelled(contents.noun, units.of_observed(contents)))
    timeline.lay_out(axes)
    _legend(axes, handles=handles)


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
