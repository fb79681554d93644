"""What is drawn over a view: sensors, candidates, and the actuators' numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from scipy import ndimage

from dualsparse._parallel import Array
from dualsparse._pictures import limit_marks
from dualsparse._pictures.candidates import DrawnCandidates
from dualsparse._pictures.colours import FAINT, INK, NEGATIVE, POSITIVE, ZERO
from dualsparse._pictures.ticks import inches
from dualsparse._pictures.views import View

NUMBER_DISC = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": INK, "lw": 0.6}
# In points.
_DISC = 13.0  # across a number's disc
_GAP = 1.5
_REACH = 8 * _DISC  # of the line from a number to its actuator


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


def draw_candidates(
    axes: Axes, view: View, candidates: DrawnCandidates, scale: ScalarMappable | None
) -> None:
    """Outline every pad, and mark every point."""
    _outline_pads(axes, view)
    if "pad" in view.curves:
        segments, pads = view.curves["pad"]
        ends = np.c_[segments.reshape(-1, 2), pads.repeat(2)]
        along = (np.diff(segments, axis=1) / (view.high - view.low)).repeat(2, axis=0)[:, 0]
        rounded = np.c_[((ends[:, :2] - view.low) / (view.high - view.low)).round(7), ends[:, 2]]
        _, first, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
        for end in first[counts == 1]:
            angle = np.degrees(np.arctan2(along[end, 1], along[end, 0] * view.aspect))
            bar: Any = (2, 2, angle)
            axes.plot(*ends[end, :2], marker=bar, ms=7, mew=0.8, c=INK, zorder=3.5, clip_on=False)
    if candidates.is_point.any():
        order = np.argsort(np.abs(candidates.levels[candidates.is_point]), kind="stable")
        points, levels = (
            candidates.points[candidates.is_point][order],
            candidates.levels[candidates.is_point][order],
        )
        fill = to_rgba_array([POSITIVE if level > 0 else NEGATIVE for level in levels])
        if scale is not None and candidates.is_point.all():
            fill = scale.to_rgba(levels)
        fill[levels == 0] = to_rgba_array(ZERO)
        sizes = np.where(levels, 48, np.clip(1500 / levels.size, 4, 18))
        edges = to_rgba_array([INK if level else FAINT for level in levels])
        right, up = view.frame[:2] @ points.T
        for shown, layer in (levels == 0, 4.5), (levels != 0, 5.5):  # below and above the numbers
            dots = axes.scatter(right[shown], up[shown], sizes[shown], fill[shown], marker="D")
            dots.set(edgecolor=edges[shown], linewidth=0.7, zorder=layer, clip_on=False)
        at_bound = candidates.points[candidates.is_point & candidates.at_bound]
        limit_marks.hatch_points(axes, view, at_bound @ view.frame[:2].T, 6.5)


def _outline_pads(axes: Axes, view: View) -> None:
    pads, is_used = view.images["pad"], np.nan_to_num(view.images["control"]) != 0
    marks, labels = np.unique(pads, return_inverse=True)
    labels = np.where(pads > 0, labels.reshape(pads.shape) + 1, 0)
    lines: dict[bool, list[Array]] = {False: [], True: []}
    for label, box in enumerate(ndimage.find_objects(labels, marks.size), 1):
        if box is not None:
            inside = labels[box] == label
            # Blurring takes the pixels' steps out of the line.
            level = ndimage.gaussian_filter(np.pad(inside, 3).astype(float), 0.9)
            corner = np.array([box[1].start, box[0].start]) - 2.5
            lines[bool(is_used[box][inside].any())] += [
                view.low + (view.high - view.low) * (line + corner) / pads.shape[::-1]
                for line in contour_generator(z=level).lines(0.5)
            ]
    for used, each in lines.items():
        axes.add_collection(LineCollection(each, colors=INK if used else FAINT, linewidths=0.6))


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
    axes: Axes, view: View, places: Mapping[int, Array], unseen: Mapping[int, Array], on_pads: bool
) -> None:
    """Number actuators at places in the view. A cross marks each point in space of `unseen`."""
    crosses = {number: view.frame[:2, : len(x)] @ x for number, x in unseen.items()}
    if crosses:
        right, up = np.transpose([*crosses.values()])
        axes.scatter(right, up, 30, INK, marker="+", lw=0.9, zorder=4)
    places = dict(sorted({**places, **crosses}.items()))
    size = 72 * inches(axes)
    anchors = size * (np.reshape([*places.values()], (-1, 2)) - view.low) / (view.high - view.low)
    line = {"arrowstyle": "-", "color": INK, "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
    # Beside its pad, a number would lie on another candidate.
    stays = [on_pads and _has_room(view, size, n, x) for n, x in zip(places, anchors, strict=True)]
    offsets = _offsets(view, size, anchors, stays)
    for (number, place), offset in zip(places.items(), offsets, strict=False):
        axes.annotate(
            str(number),
            tuple(place),
            tuple(offset),
            textcoords="offset points",
            arrowprops=line,
            bbox=NUMBER_DISC,
            size=8 if number < 10 else 7,
            ha="center",
            va="center",
            zorder=5,
        )


def _central(points: Array) -> Array:
    return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]


def _has_room(view: View, size: Array, number: int, anchor: Array) -> bool:
    """Whether most of a number's disc would lie on its actuator."""
    numbers = view.images["actuator"]
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    rim = (anchor + 0.4 * _DISC * np.c_[turns.real, turns.imag]) / size * numbers.shape[::-1]
    column, row = rim.astype(int).clip(0, np.subtract(numbers.shape[::-1], 1)).T
    return bool((numbers[row, column] == number).all())


def _offsets(view: View, size: Array, anchors: Array, stays: list[bool]) -> list[Array]:
    """From each anchor to its number: near, and off the control if it can. Ends if room does."""
    acting = np.nan_to_num(view.images["control"]) != 0
    pixel = size / acting.shape[::-1]
    covered = ndimage.uniform_filter(acting.astype(float), np.ceil(_DISC / pixel[::-1]))
    lengths = np.arange(_DISC, _REACH, 2.0)
    steps = np.outer(lengths, np.exp(2j * np.pi * (np.arange(24) + 3) / 24)).ravel()
    trials = np.c_[steps.real, steps.imag]
    taken = np.empty((0, 2))
    for anchor, stay in zip(anchors, stays, strict=True):
        if stay:
            taken = np.vstack([taken, anchor])
            continue
        spots = anchor + trials
        column, row = (spots / pixel).astype(int).clip(0, np.subtract(acting.shape[::-1], 1)).T
        beyond = (np.abs(spots - size / 2) - (size - _DISC) / 2).clip(0).sum(axis=1)
        cost = np.abs(steps).round(6) + 2 * _DISC * covered[row, column] + 10 * beyond
        # A number beside another actuator would be read as that one's.
        cost += 2 * (np.abs(steps) - _nearest(spots, anchors)).round(6)
        cost[_nearest(spots, anchors) < _DISC / 2 + 2 * _GAP] = np.inf
        cost[_nearest(spots, taken) < _DISC + _GAP] = np.inf
        if np.isinf(cost.min()):
            break
        taken = np.vstack([taken, spots[cost.argmin()]])
    return list(taken - anchors[: len(taken)])


def _nearest(points: Array, others: Array) -> Array:
    return np.linalg.norm(points[:, None] - others, axis=2).min(axis=1, initial=np.inf)
