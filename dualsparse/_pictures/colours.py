"""Colour scales, in bands with round limits so that values can be read off."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from dualsparse._parallel import Array

INK = "#22262b"
ZERO = "#fcf9f0"
ABSENT = "#d3d7dc"  # in the mesh, but not observed or not controlled

_BANDS = 24
_PALEST = 0.27  # of a control's colours, which keeps small values apart from zero
_MINOR_SIGN = 0.1  # a sign that reaches less than this share of the other gets no colour of its own
_LEAST_SHARE = 0.2  # of a common scale, for a field's variation to be visible on it


def field_scales(target: Array, state: Array) -> tuple[ScalarMappable, ScalarMappable]:
    """One scale for target and state, unless that would flatten one of them."""
    both = np.r_[target, state]
    spans = [np.ptp(values) for values in (target, state) if varies(values)]
    if min(spans, default=np.inf) < _LEAST_SHARE * np.ptp(both):
        return _field_scale(target), _field_scale(state)
    return _field_scale(both), _field_scale(both)


def control_scale(control: Array) -> ScalarMappable:
    """Blues below zero and reds above it. Zero itself is not on the scale."""
    low, high = control.min(initial=0), control.max(initial=0)
    levels = _levels(low, high if high > low else 1)
    middles = (levels[1:] + levels[:-1]) / 2
    depth = _PALEST + (0.95 - _PALEST) * np.abs(middles) / np.abs(middles).max()
    colours = np.where(middles[:, None] > 0, colormaps["Reds"](depth), colormaps["Blues"](depth))
    return _banded(levels, colours)


def _field_scale(values: Array) -> ScalarMappable:
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not varies(values):
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    largest = max(-low, high)
    diverges = min(-low, high) > _MINOR_SIGN * largest
    levels = _levels(-largest, largest) if diverges else _levels(low, high)
    shades = np.linspace(0, 1, levels.size - 1)
    return _banded(levels, colormaps["PuOr_r" if diverges else "viridis"](shades))


def varies(values: Array) -> bool:
    return values.size > 0 and bool(np.ptp(values) > 1e-10 * np.abs(values).max())


def _levels(low: float, high: float) -> Array:
    rounding = 1e-9 * (high - low)  # must not open another band
    locator = MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5, 10])
    return np.asarray(locator.tick_values(low + rounding, high - rounding))


def _banded(levels: Array, colours: Array) -> ScalarMappable:
    # A round constant would lie on the limit of two bands, where rounding would speckle it.
    low, high = levels[[0, -1]] - 1e-11 * np.abs(levels).max()
    return ScalarMappable(Normalize(low, high), ListedColormap(colours))
