"""Ticks that read plainly: at round numbers, with no offset, and with room for their labels."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from dualsparse._parallel import Array
from dualsparse._pictures.colours import uneven_levels
from dualsparse._pictures.formats import common_power, power_label, with_minus

MOST_INTERVALS = 6
_DIGIT = 0.08  # inches across one in a label


def inches(axes: Axes) -> Array:
    """Its width and its height."""
    return np.round(np.divide(axes.bbox.size, axes.figure.dpi), 3)


def labels_of(ticks: Array, power: int = 0) -> list[str]:
    return [with_minus(f"{tick / 10.0**power:.12g}") for tick in ticks]


def label_width(ticks: Array, power: int = 0) -> float:
    """In inches, of the longest and a blank."""
    return _DIGIT * (1 + max(map(len, labels_of(ticks, power)), default=0))


def round_ticks(
    low: float, high: float, most: int = MOST_INTERVALS, width: float = math.inf, power: int = 0
) -> Array:
    """As many as have room for their labels side by side, on an axis of this `width` in inches."""
    for intervals in range(most, 0, -1):
        locator = MaxNLocator(intervals, steps=[1, 2, 5, 10], min_n_ticks=min(intervals, 2))
        ticks = np.asarray(locator.tick_values(low, high))
        step = ticks[1] - ticks[0]
        ticks = ticks[np.abs(ticks - (low + high) / 2) < 0.5001 * (high - low)]
        ticks[np.abs(ticks) < 1e-9 * (high - low)] = 0
        if width * step / (high - low) >= label_width(ticks, power):
            return ticks
    return ticks[:1]


def coordinate_power(low: float, high: float) -> int:
    """Large coordinates are written out, as on a map."""
    return min(common_power(low, high), 0)


def set_ticks(axis: Axis, ticks: Array, power: int) -> None:
    low, high = axis.get_view_interval()
    axis.set_ticks(ticks)
    axis.set_view_interval(low, high, ignore=True)
    set_format(axis, power)


def set_format(axis: Axis, power: int) -> None:
    formatter = ScalarFormatter(useOffset=False, useMathText=bool(power))
    formatter.set_scientific(bool(power))
    formatter.set_powerlimits((power, power))
    axis.set_major_formatter(formatter)


def draw_colour_bar(axes: Axes, scale: ScalarMappable) -> None:
    (low, high), width = scale.get_clim(), inches(axes)[0]
    power = common_power(low, high)
    if (ticks := uneven_levels(scale)) is None:
        ticks = round_ticks(low, high, width=width, power=power)
    else:
        ticks = ticks[:: math.ceil(label_width(ticks, power) * (ticks.size - 1) / width)]
    bar = axes.figure.colorbar(scale, axes, orientation="horizontal")
    bar.set_ticks(list(ticks.clip(low, high)), labels=labels_of(ticks, power))
    bar.minorticks_off()
    axes.text(1.02, 0.4, power_label(power), transform=axes.transAxes, va="center")
