"""A view of a field, painted on one pair of axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from scipy import ndimage

from dualsparse._parallel import Array, Mask
from dualsparse._pictures import limit_marks, ticks
from dualsparse._pictures.channels import arrows
from dualsparse._pictures.colours import ABSENT, INK, ZERO
from dualsparse._pictures.units import labelled
from dualsparse._pictures.views import View

_LIGHT = np.array([-0.35, 0.6, 0.72])
_CREASE = np.cos(np.radians(40))
_CURVE = 6.0  # points across a field on the facets of a 2D mesh
_ARROW = 0.24  # inches between arrows, which the longest nearly spans
_SHORTEST = 0.1  # of the longest arrow; below that it would be a dot


def draw_view(
    axes: Axes, view: View, name: str, scale: ScalarMappable | None, length_unit: str = ""
) -> None:
    """Only a control that is zero everywhere needs no scale."""
    values = view.images[name]
    defined = ~np.isnan(values)
    image = np.ones((*values.shape, 4))
    image[view.inside] = to_rgba(ABSENT)
    if view.normals is not None:
        image[view.inside, :3] *= 0.8 + 0.25 * (view.normals[view.inside] @ _LIGHT)[:, None]
    image[defined] = _colours(values[defined], name, scale)
    if name == "control":
        limit_marks.hatch_pixels(axes, image, view.images["at bound"] > 0)
    if view.normals is not None:
        if view.rest is not None:  # the light shows the shape
            image[defined, :3] *= 0.72 + 0.3 * (view.normals[defined] @ _LIGHT)[:, None]
        image[_creases(view.normals)] = to_rgba(INK)
    extent = (view.low[0], view.high[0], view.low[1], view.high[1])
    image = (255 * image.clip(0, 1)).round().astype(np.uint8)
    axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="hanning")

    observed = ~np.isnan(view.images["target"])
    if view.rest is not None:
        _outline(axes, extent, view.rest, 0.9, "0.45", "dashed")
    elif name == "control":
        for sign in (-1, 1):
            _outline(axes, extent, sign * values > 0, 0.7)
    elif name.startswith("state") and (observed != view.inside).any():
        _outline(axes, extent, observed, 1.0, "white")
    _outline(axes, extent, view.inside, 0.8)
    if arrows(name) in view.images and view.rest is None:
        _draw_arrows(axes, view, name)
    if name in view.curves:
        segments, along = view.curves[name]
        _draw_curves(axes, segments, _colours(along, name, scale))
        if name == "control":
            at_bound = segments[view.curves["at bound"][1] > 0]
            limit_marks.hatch_points(axes, view, at_bound.mean(axis=1), _CURVE)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    _label(axes, view, length_unit)


def _colours(values: Array, name: str, scale: ScalarMappable | None) -> Array:
    colours = np.ones((values.size, 4)) if scale is None else scale.to_rgba(values)
    if name == "control":
        colours[values == 0] = to_rgba(ZERO)
    return colours


def _draw_curves(axes: Axes, segments: Array, colours: Array) -> None:
    # Round ends fill the corners but cover their neighbours, so square ones go on top.
    layers = (INK, _CURVE + 1.4, "round"), (colours, _CURVE, "round"), (colours, _CURVE, "butt")
    for paint, width, ends in layers:
        lines = LineCollection(list(segments), colors=paint, linewidths=width, capstyle=ends)
        lines.set(zorder=3, clip_on=False, snap=False, antialiased=ends == "round")
        axes.add_collection(lines)


def _draw_arrows(axes: Axes, view: View, name: str) -> None:
    """Of the part of a vector that lies in the view's plane."""
    shape = np.array(view.inside.shape)
    counts = np.ceil(ticks.inches(axes)[::-1] / _ARROW)
    rows, columns = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts))
    pixels = (rows * shape[0]).astype(int), (columns * shape[1]).astype(int)
    if not (longest := np.abs(np.nan_to_num(view.images[name][pixels])).max()):
        return
    vectors = np.nan_to_num(view.images[arrows(name)][pixels]) / longest
    shown = np.abs(vectors) > _SHORTEST
    x, y = (view.low + (view.high - view.low) * np.c_[columns[shown], rows[shown]]).T
    size: dict[str, Any] = {"units": "inches", "scale": 1.1 / _ARROW, "width": 0.016}
    paint: dict[str, Any] = {"color": "white", "edgecolor": INK, "linewidth": 0.35}
    if shown.any():
        axes.quiver(x, y, vectors[shown].real, vectors[shown].imag, pivot="mid", **size, **paint)


def _creases(normals: Array) -> Mask:
    creases = np.zeros(normals.shape[:2], dtype=bool)
    creases[1:] |= (normals[1:] * normals[:-1]).sum(axis=2) < _CREASE
    creases[:, 1:] |= (normals[:, 1:] * normals[:, :-1]).sum(axis=2) < _CREASE
    return ndimage.binary_dilation(creases, np.ones((2, 2), dtype=bool))


def _outline(
    axes: Axes,
    extent: tuple[float, ...],
    mask: Mask,
    width: float,
    colour: str = INK,
    style: str = "solid",
) -> None:
    # Blurring takes the pixels' steps out of the line.
    level = ndimage.gaussian_filter(mask.astype(float), 0.9)
    if level.min() < 0.5 < level.max():
        axes.contour(
            level,
            [0.5],
            colors=colour,
            linewidths=width,
            linestyles=style,
            origin="lower",
            extent=extent,
        )


def _label(axes: Axes, view: View, unit: str) -> None:
    caption = f"{view.caption} {unit}".strip() if "=" in view.caption else view.caption
    notes = [caption] if caption else []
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
    for k, (axis, length) in enumerate(
        zip((axes.xaxis, axes.yaxis), ticks.inches(axes), strict=True)
    ):
        ends, most = (
            (view.low[k], view.high[k]),
            int(np.clip(2 * length + 1, 2, ticks.MOST_INTERVALS)),
        )
        power = ticks.coordinate_power(*ends)
        ticks.set_ticks(axis, ticks.round_ticks(*ends, most, np.inf if k else length, power), power)
        axis.set_label_text(labelled(f"${'xyz'[view.axes[k]]}$", unit))
    if not unit:
        axes.yaxis.label.set(rotation=0, ha="right", va="center")


def _draw_triad(axes: Axes, frame: Array) -> None:
    for name, direction in zip("xyz", frame[:2].T, strict=True):
        axes.annotate(
            f"${name}$",
            (-0.06, 0.06),
            tuple(26 * direction),
            "axes fraction",
            "offset points",
            {"arrowstyle": "<-", "color": "0.3", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0},
            ha="center",
            va="center",
            annotation_clip=False,
        )
