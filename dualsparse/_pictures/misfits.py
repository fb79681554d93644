"""The sensors' misfits, on a map and in a chart. They are in sigmas if the noise is known."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes

from dualsparse._parallel import Array
from dualsparse._pictures import charts, colours, marks
from dualsparse._pictures.colours import INK, NEGATIVE, POSITIVE
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.page import Panel
from dualsparse._pictures.scene import Readings
from dualsparse._pictures.units import Units, labelled, shortened
from dualsparse._pictures.views import View

_USUAL = 2.0  # sigmas, within which 95% of the misfits lie
_LEAST_SCALE = 3.5  # sigmas, so that a good fit looks pale
_MOST_NAMES = 30


@dataclass(frozen=True)
class Misfits:
    """Each component of a vector is a reading of its own."""

    points: Array  # one row a reading
    labels: list[str | int]
    values: Array  # (steps, readings); NaN where a reading is left out
    in_sigmas: bool
    contents: Contents
    units: Units

    @classmethod
    def of(cls, readings: Readings, contents: Contents, units: Units) -> "Misfits":
        points, values = readings.points.repeat(contents.width, 0), np.atleast_2d(readings.misfits)
        return cls(points, readings.labels, values, readings.has_noise, contents, units)

    @property
    def unit(self) -> str:
        return "σ" if self.in_sigmas else self.units.of_observed(self.contents)

    def panel(self, views: list[View], notes: list[str]) -> Panel:
        """Over several steps, a disc shows their quadratic mean, with the sign of their mean."""
        table = np.ma.masked_invalid(self.values)
        values = np.copysign(np.sqrt((table**2).mean(axis=0)), table.mean(axis=0)).filled(np.nan)
        scale = colours.error_scale(np.r_[values[~np.isnan(values)], _LEAST_SCALE * self.in_sigmas])

        def discs(axes: Axes, view: View) -> None:
            marks.draw_sensors(axes, view, self.points, values, scale)

        difference = f"{self.contents.noun} − reading"
        meaning = [f"({difference})/σ" if self.in_sigmas else difference]
        meaning += ["quadratic mean of the steps, signed as their mean"] * (len(table) > 1)
        meaning += ["of each sensor's worst component"] * (self.contents.width > 1)
        return Panel(
            "Misfit",
            "target",
            sensor_views(views),
            scale,
            self.unit,
            meaning + notes,
            overlay=discs,
        )

    def draw_by_sensor(self, axes: Axes) -> None:
        """A bar for each reading, or a dot for each of its steps."""
        steps, count = self.values.shape
        places, values = np.tile(np.arange(count), steps), self.values.ravel()
        signs = [POSITIVE if value > 0 else NEGATIVE for value in values]
        if steps > 1:
            axes.scatter(places, values, 4, signs, linewidths=0)
        else:
            axes.vlines(
                places, 0, values, colors=signs, linewidth=float(np.clip(120 / count, 0.5, 8))
            )
        axes.set_xlim(-0.02 * count - 0.5, 1.02 * count - 0.5)
        self.lay_out(axes)
        charts.plain(axes)
        if count <= _MOST_NAMES and isinstance(self.labels[0], str):
            charts.name_along(axes, range(count), map(shortened, self.labels))
        else:
            width = self.contents.width
            axes.set_xlabel(f"reading, from 0; {width} a sensor" if width > 1 else "sensor, from 0")
            charts.count_along(axes)

    def lay_out(self, axes: Axes) -> None:
        """The upright axis of a chart."""
        axes.set_ylabel(labelled("misfit", self.unit))
        axes.axhline(0, color=INK, linewidth=0.6)
        if self.in_sigmas:
            axes.axhspan(-_USUAL, _USUAL, color="0.93", linewidth=0, zorder=0)
            largest = max(1.1 * np.abs(np.nan_to_num(self.values)).max(), _LEAST_SCALE)
            axes.set_ylim(-largest, largest)


def sensor_views(views: list[View]) -> list[View]:
    """The bare body, for sensors to be drawn on."""
    return [
        replace(
            view,
            caption="all sensors, projected" if len(views) > 1 else view.caption,
            images=view.images | {"target": np.full(view.inside.shape, np.nan)},
            curves={},
        )
        for view in views
    ]
