"""What goes on one pair of axes: a view of a field, or the convergence history."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from dualsparse._parallel import Array, Mask
from dualsparse._pictures.colours import ABSENT, INK, ZERO
from dualsparse._pictures.views import View
from dualsparse._records.report import Report

_METHODS = {
    "sgs": ("sGS-mABCD", "#0072b2", "o"),
    "sncg": ("SNCG", "#009e73", "D"),
    "newton": ("Newton", "#d55e00", "s"),
}
_LIGHT = np.array([-0.35, 0.6, 0.72])
_CREASE = np.cos(np.radians(40))
_MOST_MARKERS = 80


def draw_view(axes: Axes, view: View, name: str, scale: ScalarMappable) -> None:
    values = view.images[name]
    defined = ~np.isnan(values)
    image = np.ones((*values.shape, 4))
    image[view.inside] = to_rgba(ABSENT)
    if view.normals is not None:
        image[view.inside, :3] *= 0.8 + 0.25 * (view.normals[view.inside] @ _LIGHT)[:, None]
    image[defined] = _colours(values[defined], name, scale)
    if view.normals is not None:
        image[_creases(view.normals)] = to_rgba(INK)
    extent = (view.low[0], view.high[0], view.low[1], view.high[1])
    axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")

    observed = ~np.isnan(view.images["target"])
    if name == "control":
        for sign in (-1, 1):
            _outline(axes, extent, sign * values > 0, 0.7)
    elif name == "state" and (observed != view.inside).any():
        _outline(axes, extent, observed, 1.0, "white")
    _outline(axes, extent, view.inside, 0.8)
    if name in view.curves:
        segments, along = view.curves[name]
        _draw_curves(axes, segments, _colours(along, name, scale))
    axes.set(xlim=extent[:2], ylim=extent[2:])
    _label(axes, view)


def draw_sensors(
    axes: Axes, view: View, points: Array, readings: Array, scale: ScalarMappable | None
) -> None:
    """Discs in the colours of the readings or, without a scale, dots that only mark the places."""
    right, up, nearness = view.frame @ points.T
    order = np.argsort(nearness, kind="stable")
    size = float(np.clip(6000 / len(points), 6, 70))
    colours = "white" if scale is None else scale.to_rgba(readings[order])
    size /= 6 if scale is None else 1
    dots = axes.scatter(right[order], up[order], size, colours, edgecolors=INK, linewidths=0.5)
    dots.set(zorder=4, clip_on=False)


def draw_convergence(axes: Axes, report: Report) -> None:
    axes.set(yscale="log", xlabel="iteration", ylabel="residual")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.minorticks_off()

    residuals = np.array([entry.residual for entry in report.history])
    shown = np.r_[report.tol, residuals[(residuals > 0) & np.isfinite(residuals)]]
    floor = shown.min() / 10  # where a residual of zero is drawn
    axes.set_ylim(floor / 2, max(5 * shown.max(), 1))
    axes.set_xlim(0, 1.02 * max(residuals.size, 1))
    points = np.c_[[entry.iteration for entry in report.history], residuals.clip(floor)]
    start, labelled = 0, set()
    for method, entries in groupby(entry.method for entry in report.history):
        label, colour, marker = _METHODS.get(method, (method, INK, "o"))
        stop = start + len(list(entries))
        axes.plot(*points[max(start - 1, 0) : stop].T, color=colour, linewidth=1.4)
        axes.plot(
            *points[start:stop].T,
            color=colour,
            marker=marker if stop - start <= _MOST_MARKERS else "",
            markersize=3.5,
            label=None if method in labelled else label,
        )
        start = stop
        labelled.add(method)
    axes.axhline(report.tol, color="0.4", ls="--", linewidth=0.9, label=f"tol = {report.tol:g}")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderpad=0)
    if not report.history:
        axes.set_xticks([])
        note = f"no iterations; the residual at the start is {report.residual:.2g}"
        axes.text(0.5, 0.6, note, ha="center", transform=axes.transAxes)


def _colours(values: Array, name: str, scale: ScalarMappable) -> Array:
    colours = scale.to_rgba(values)
    if name == "control":
        colours[values == 0] = to_rgba(ZERO)
    return colours


def _draw_curves(axes: Axes, segments: Array, colours: Array) -> None:
    # Round ends fill the corners but cover their neighbours, so square ones go on top.
    for paint, width, ends in ((INK, 7.4, "round"), (colours, 6, "round"), (colours, 6, "butt")):
        lines = LineCollection(list(segments), colors=paint, linewidths=width, capstyle=ends)
        lines.set(zorder=3, clip_on=False, snap=False, antialiased=ends == "round")
        axes.add_collection(lines)


def _creases(normals: Array) -> Mask:
    creases = np.zeros(normals.shape[:2], dtype=bool)
    creases[1:] |= (normals[1:] * normals[:-1]).sum(axis=2) < _CREASE
    creases[:, 1:] |= (normals[:, 1:] * normals[:, :-1]).sum(axis=2) < _CREASE
    return ndimage.binary_dilation(creases, np.ones((2, 2), dtype=bool))


def _outline(
    axes: Axes, extent: tuple[float, ...], mask: Mask, width: float, colour: str = INK
) -> None:
    # Blurring takes the pixels' steps out of the line.
    level = ndimage.gaussian_filter(mask.astype(float), 0.9)
    if level.min() < 0.5 < level.max():
        axes.contour(level, [0.5], colors=colour, linewidths=width, origin="lower", extent=extent)


def _label(axes: Axes, view: View) -> None:
    notes = [view.caption] if view.caption else []
    if not 0.95 < view.stretch < 1.05:
        direction = "height" if view.stretch > 1 else "width"
        notes.append(f"{direction} ×{max(view.stretch, 1 / view.stretch):.3g}")
    axes.annotate(
        ", ".join(notes), (1, 1), (-3, 3), "axes fraction", "offset points", ha="right", color="0.3"
    )
    axes.spines[:].set_visible(False)
    if view.axes is None:
        axes.set(xticks=[], yticks=[])
        _draw_triad(axes, view.frame)
        return
    box = np.round(np.divide(axes.bbox.size, axes.figure.dpi), 3)
    for axis, index, inches in zip((axes.xaxis, axes.yaxis), view.axes, box, strict=True):
        axis.set_major_locator(MaxNLocator(int(np.clip(2 * inches, 2, 6)), steps=[1, 2, 5, 10]))
        axis.set_label_text(f"${'xyz'[index]}$")
    axes.ticklabel_format(scilimits=(-4, 5))
    axes.yaxis.label.set_rotation(0)


def _draw_triad(axes: Axes, frame: Array) -> None:
    for name, direction in zip("xyz", frame[:2].T, strict=True):
        axes.annotate(
            f"${name}$",
            (-0.04, 0.04),
            tuple(26 * direction),
            "axes fraction",
            "offset points",
            {"arrowstyle": "<-", "color": "0.3", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0},
            ha="center",
            va="center",
            annotation_clip=False,
        )
