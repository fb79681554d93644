"""How active limits are drawn: markers on the state, hatching on the control, and their list."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dualsparse._assembly.constraint import RowValues
from dualsparse._discrete.constraints import RAMP
from dualsparse._parallel import Array, Mask
from dualsparse._pictures.colours import INK, LIMIT
from dualsparse._pictures.formats import with_minus
from dualsparse._pictures.limits import one_a_box
from dualsparse._pictures.ticks import inches
from dualsparse._pictures.units import verbatim
from dualsparse._pictures.views import View

HATCH: dict[str, Any] = {"hatch": "/////", "edgecolor": "white", "linewidth": 0}
AT_BOUND = "at a bound"
_MARKERS = {"ceiling": "^", "floor": "v"}
_IN_VIEW: dict[str, Any] = {"ls": "", "ms": 6.5, "mfc": LIMIT, "mec": "white", "mew": 0.6}
_OUT_OF_VIEW: dict[str, Any] = {"ls": "", "ms": 5, "mfc": "none", "mec": LIMIT, "mew": 0.9}
_MARKER_SPACING, _HATCH_SPACING = 0.13, 0.07  # inches
_MOST_LISTED = 8


def draw_state_bounds(
    axes: Axes, view: View, views: list[View], points: Mapping[str, Array]
) -> None:
    """What none of a panel's `views` shows is projected onto the last."""
    for name, x in points.items():
        is_unseen = ~np.any([each.shows(x) for each in views], axis=0) & (view is views[-1])
        for chosen, style in (is_unseen, _OUT_OF_VIEW), (view.shows(x), _IN_VIEW):
            places = _spaced(axes, view, x[chosen] @ view.frame[:2].T, _MARKER_SPACING)
            if places.size:
                axes.plot(*places.T, marker=_MARKERS[name], zorder=4.2, clip_on=False, **style)


def state_bound_key(
    names: Iterable[str], views: list[View], points: Mapping[str, Array]
) -> list[Artist]:
    key: list[Artist] = [
        Line2D([], [], marker=_MARKERS[name], label=f"at the {name}", **_IN_VIEW) for name in names
    ]
    unseen = [n for n, x in points.items() if not np.any([v.shows(x) for v in views], axis=0).all()]
    for name in unseen[:1]:
        key.append(Line2D([], [], marker=_MARKERS[name], label="out of view", **_OUT_OF_VIEW))
    return key


def hatch_pixels(axes: Axes, image: Array, where: Mask) -> None:
    """Stripes in the image itself follow a region's outline to the pixel."""
    pixel = inches(axes) / where.shape[::-1]
    rows, columns = np.indices(where.shape)
    phase = (columns * pixel[0] - rows * pixel[1]) / _HATCH_SPACING % 1
    image[where & (phase < 1 / 3), :3] = 1


def hatch_points(axes: Axes, view: View, places: Array, size: float) -> None:
    """A stroke through each, for what has no area in the view. Its `size` is in points."""
    if (places := _spaced(axes, view, places, _HATCH_SPACING)).size:
        stroke: dict[str, Any] = {"marker": (2, 2, -45), "ms": size, "mew": 1.2, "c": "white"}
        axes.plot(*places.T, ls="", zorder=5.6, clip_on=False, **stroke)


def bound_swatch() -> Artist:
    return Patch(facecolor=INK, label=AT_BOUND, **HATCH)


def _spaced(axes: Axes, view: View, places: Array, spacing: float) -> Array:
    return places[one_a_box((places - view.low) / (view.high - view.low) * inches(axes) / spacing)]


def constraint_lines(rows: Mapping[str, RowValues], is_converged: bool) -> dict[str, Mask]:
    """A line on each constraint that binds or is broken, and the rows in which it does."""
    lines = {}
    for name, each in rows.items():
        excess = np.maximum(each.values - each.upper, each.lower - each.values)
        active = (excess > 0) if each.is_broken else (each.multipliers != 0)
        if name != RAMP and active.any():
            lines[f"{verbatim(name)} = {_describe(each, active, is_converged)}"] = active
    listed, others = [*lines.items()][:_MOST_LISTED], [*lines.values()][_MOST_LISTED:]
    if others:
        listed.append((f"and {len(others)} more", np.any(np.broadcast_arrays(*others), axis=0)))
    return dict(listed)


def _describe(rows: RowValues, active: Mask, is_converged: bool) -> str:
    if rows.is_broken:
        return f"{_ends(rows.values[active], 6)}, which breaks its limit"
    # What a solve leaves between a value and its limit is noise, which would hide a limit of 0.
    limits = np.where(rows.multipliers > 0, rows.upper, rows.lower)
    values, prices = (limits if is_converged else rows.values), np.abs(rows.multipliers)
    return f"{_ends(values[active], 6)}, price {_ends(prices[active], 3)}"


def _ends(values: Array, digits: int) -> str:
    ends = (f"{float(f'{end:.{digits}g}') + 0.0:.9g}" for end in (values.min(), values.max()))
    return with_minus(" to ".join(dict.fromkeys(ends)))
