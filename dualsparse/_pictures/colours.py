"""Colour scales, in bands of a round width so that values can be read off."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from dualsparse._parallel import Array

INK = "#22262b"
ZERO = "#fcf9f0"
ABSENT = "#d3d7dc"  # in the mesh, but not observed or not controlled
FAINT = "#9aa0a8"  # the outline of a candidate
POSITIVE, NEGATIVE = "#cb3a32", "#3577b5"
LIMIT = "#e6007e"  # of an active one; no scale has this colour
LINE_COLOURS: list[Any] = [
    *map(colormaps["tab10"], [0, 1, 2, 3, 4, 5, 6, 9, 8]),
    "#000000",
    "#0b3d66",
    "#e6b800",
]

_BANDS = 24
_UNEVEN_BANDS = 6
_CROWDED = 0.2  # readings are crowded if most lie within this share of their range
_PALEST = 0.27  # of a control's colours, which keeps small values apart from zero
_MINOR_SIGN = 0.2  # a sign that reaches less than this share of the other gets no colour of its own
_LEAST_SHARE = 0.6  # of a common scale, for a field's variation to be visible on it


def field_scales(target: Array, state: Array) -> tuple[ScalarMappable, ScalarMappable]:
    """One scale for target and state, unless that would flatten one of them."""
    both = np.r_[target, state]
    spans = [np.ptp(values) for values in (target, state) if varies(values)]
    if min(spans, default=np.inf) < _LEAST_SHARE * np.ptp(both):
        return field_scale(target), field_scale(state)
    return field_scale(both), field_scale(both)


def reading_scales(readings: Array, state: Array) -> tuple[ScalarMappable, ScalarMappable]:
    """As `field_scales`, but if a few readings dwarf the rest, each band holds as many of them."""
    distinct = np.unique(readings)
    if distinct.size <= _UNEVEN_BANDS or not varies(distinct):
        return field_scales(readings, state)
    ordered, most = np.sort(readings), 2 * readings.size // 3
    if (ordered[most:] - ordered[:-most]).min() > _CROWDED * np.ptp(readings):
        return field_scales(readings, state)
    levels = np.quantile(distinct, np.linspace(0, 1, _UNEVEN_BANDS + 1))
    gaps = np.diff(levels).clip(1e-6 * np.ptp(levels))
    steps = 10 ** np.floor(np.log10(np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])))
    counts = levels / steps
    counts = np.r_[np.floor(counts[0]), counts[1:-1].round(), np.ceil(counts[-1])]
    levels = np.unique(steps * counts + 0.0)
    shades = ListedColormap(colormaps["viridis"](np.linspace(0, 1, levels.size - 1)))
    return ScalarMappable(BoundaryNorm(levels, shades.N), shades), field_scale(state)


def uneven_levels(scale: ScalarMappable) -> Array | None:
    return np.asarray(scale.norm.boundaries) if isinstance(scale.norm, BoundaryNorm) else None


def error_scale(error: Array, is_signed: bool = True) -> ScalarMappable:
    """Blue below the target, white on it and red above. A magnitude has only the reds."""
    largest = np.abs(error).max(initial=0) or 1
    if not is_signed:
        levels = _levels(0, largest)
        return _banded(levels, colormaps["RdBu_r"](np.linspace(0.5, 0.97, levels.size - 1)))
    levels = _around_zero(-largest, largest)
    return _banded(levels, colormaps["RdBu_r"](np.linspace(0.03, 0.97, levels.size - 1)))


def control_scale(control: Array) -> ScalarMappable:
    """Blues below zero and reds above it. Zero itself is not on the scale."""
    low, high = control.min(initial=0), control.max(initial=0)
    levels = _levels(low, high if high > low else 1)
    middles = (levels[1:] + levels[:-1]) / 2
    depth = _PALEST + (0.95 - _PALEST) * np.abs(middles) / np.abs(middles).max()
    colours = np.where(middles[:, None] > 0, colormaps["Reds"](depth), colormaps["Blues"](depth))
    return _banded(levels, colours)


def amplitude_scale(amplitude: Array) -> ScalarMappable:
    """In purples, since an amplitude does not tell heating from cooling."""
    levels = _levels(0, amplitude.max(initial=0) or 1)
    return _banded(levels, colormaps["Purples"](np.linspace(0.33, 0.8, levels.size - 1)))


def field_scale(values: Array, bands: int = _BANDS) -> ScalarMappable:
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not varies(values):
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    largest = max(-low, high)
    diverges = min(-low, high) > _MINOR_SIGN * largest
    if diverges:
        low, high = -largest, largest
    levels = (_around_zero if low < 0 < high else _levels)(low, high, bands)
    shades = np.linspace(0, 1, levels.size - 1)
    return _banded(levels, colormaps["PuOr_r" if diverges else "viridis"](shades))


def varies(values: Array) -> bool:
    return values.size > 0 and bool(np.ptp(values) > 1e-10 * np.abs(values).max())


def _levels(low: float, high: float, bands: int = _BANDS) -> Array:
    rounding = 1e-9 * (high - low)  # must not open another band
    locator = MaxNLocator(bands, steps=[1, 2, 2.5, 5, 10])
    return np.asarray(locator.tick_values(low + rounding, high - rounding))


def _around_zero(low: float, high: float, bands: int = _BANDS) -> Array:
    """With zero in the middle of a band, so that ripples about it do not show as stripes."""
    step = np.diff(_levels(low, high, bands))[0]
    return step * (np.arange(np.floor(low / step + 0.5), np.ceil(high / step + 0.5) + 1) - 0.5)


def _banded(levels: Array, colours: Array) -> ScalarMappable:
    # A round constant would lie on the limit of two bands, where rounding would speckle it.
    low, high = levels[[0, -1]] - 1e-11 * np.abs(levels).max()
    return ScalarMappable(Normalize(low, high), ListedColormap(colours))
