"""What is drawn over a view: sensors, and the actuators' numbers."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from scipy import ndimage

from dualsparse._parallel import Array
from dualsparse._pictures.colours import INK
from dualsparse._pictures.views import View

# In points.
_BADGE = 13.0  # across a number's disc
_GAP = 1.5
_REACH = 8 * _BADGE  # of the line from a number to its actuator


def draw_sensors(
    axes: Axes, view: View, points: Array, values: Array, scale: ScalarMappable | None
) -> None:
    """Discs in the colours of the values or, without a scale, dots that only mark the places."""
    # Where one sensor hides another, the larger value shows.
    order = np.argsort(np.abs(values), kind="stable")[: np.isfinite(values).sum()]
    right, up = view.frame[:2] @ points[order].T
    size = float(np.clip(6000 / len(points), 6, 70))
    colours = "white" if scale is None else scale.to_rgba(values[order])
    size /= 6 if scale is None else 1
    dots = axes.scatter(right, up, size, colours, edgecolors=INK, linewidths=0.5)
    dots.set(zorder=4, clip_on=False)


def actuator_places(view: View) -> dict[int, Array]:
    """A point well inside each numbered actuator that the view shows."""
    places = {}
    numbers = view.images["actuator"]
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        if box is not None:
            depth = ndimage.distance_transform_edt(np.pad(numbers[box] == number, 1))[1:-1, 1:-1]
            deep = np.argwhere(depth >= 0.9 * depth.max())
            pixel = _central(deep.astype(float)) + [side.start + 0.5 for side in box]
            places[number] = view.low + (view.high - view.low) * (pixel / numbers.shape)[::-1]
    if "actuator" in view.curves:
        segments, numbers = view.curves["actuator"]
        for number in np.unique(numbers[numbers > 0]):
            places[int(number)] = _central(segments[numbers == number].mean(axis=1))
    return places


def draw_numbers(
    axes: Axes, view: View, places: Mapping[int, Array], unseen: Mapping[int, Array]
) -> None:
    """Number actuators at places in the view. A cross marks each point in space of `unseen`."""
    crosses = {number: view.frame[:2, : len(x)] @ x for number, x in unseen.items()}
    if crosses:
        right, up = np.transpose([*crosses.values()])
        axes.scatter(right, up, 30, INK, marker="+", lw=0.9, zorder=4)
    places = dict(sorted({**places, **crosses}.items()))
    size = 72 * np.divide(axes.bbox.size, axes.figure.dpi)
    anchors = size * (np.reshape([*places.values()], (-1, 2)) - view.low) / (view.high - view.low)
    disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": INK, "lw": 0.6}
    line = {"arrowstyle": "-", "color": INK, "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
    offsets = _offsets(view, size, anchors)
    for (number, place), offset in zip(places.items(), offsets, strict=False):
        axes.annotate(
            str(number),
            tuple(place),
            tuple(offset),
            textcoords="offset points",
            arrowprops=line,
            bbox=disc,
            size=8 if number < 10 else 7,
            ha="center",
            va="center",
            zorder=5,
        )


def _central(points: Array) -> Array:
    return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]


def _offsets(view: View, size: Array, anchors: Array) -> list[Array]:
    """From each anchor to its number: near, and off the control if it can. Ends if room does."""
    acting = np.nan_to_num(view.images["control"]) != 0
    pixel = size / acting.shape[::-1]
    covered = ndimage.uniform_filter(acting.astype(float), np.ceil(_BADGE / pixel[::-1]))
    lengths = np.arange(_BADGE, _REACH, 2.0)
    steps = np.outer(lengths, np.exp(2j * np.pi * (np.arange(24) + 3) / 24)).ravel()
    trials = np.c_[steps.real, steps.imag]
    taken = np.empty((0, 2))
    for anchor in anchors:
        spots = anchor + trials
        column, row = (spots / pixel).astype(int).clip(0, np.subtract(acting.shape[::-1], 1)).T
        beyond = (np.abs(spots - size / 2) - (size - _BADGE) / 2).clip(0).sum(axis=1)
        cost = np.abs(steps).round(6) + 2 * _BADGE * covered[row, column] + 10 * beyond
        # A number beside another actuator would be read as that one's.
        cost += 2 * (np.abs(steps) - _nearest(spots, anchors)).round(6)
        cost[_nearest(spots, anchors) < _BADGE / 2 + 2 * _GAP] = np.inf
        cost[_nearest(spots, taken) < _BADGE + _GAP] = np.inf
        if np.isinf(cost.min()):
            break
        taken = np.vstack([taken, spots[cost.argmin()]])
    return list(taken - anchors[: len(taken)])


def _nearest(points: Array, others: Array) -> Array:
    return np.linalg.norm(points[:, None] - others, axis=2).min(axis=1, initial=np.inf)
