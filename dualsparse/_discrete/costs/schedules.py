"""Small problems in the schedule of one site. Arrays have a row a step and a column a site."""

import numpy as np

from dualsparse._discrete.vectors import clip
from dualsparse._parallel import Array, Indices

_ROUNDING = 2e-15
_MOST_STEPS = 100
_LOG_RANGE, _BISECTIONS = 300.0, 60  # enough to find any ratio of two floats to rounding


def norms(steps: Array, x: Array) -> Array:
    return np.sqrt(np.einsum("k,ki,ki->i", steps, x, x))


def shrinkage(steps: Array, v: Array, radius: Array, lower: Array, upper: Array) -> Array:
    """The q for which x = clip(v/(1 + q)) has q‖x‖ = radius. That x must not be zero.

    Then x minimises ½‖x − v‖² + radius ‖x‖ within the bounds. As q‖x‖ grows with q, Newton's
    method can be kept in a bracket. Its first guess is right unless a bound other than zero acts.
    """
    excess = norms(steps, v * np.where(v > 0, upper > 0, lower < 0)) - radius
    is_forced = ((lower > 0) | (upper < 0)).any(axis=0)
    excess[is_forced] = norms(steps, clip(*(a[:, is_forced] for a in (v, lower, upper))))
    q = np.divide(radius, np.maximum(excess, _ROUNDING * radius), where=radius > 0, out=0 * radius)
    found = q.copy()
    left: Indices = np.arange(q.size)
    low, high = np.zeros_like(q), np.full_like(q, np.inf)
    for _ in range(_MOST_STEPS):
        unclipped = v / (1 + q)
        x = clip(unclipped, lower, upper)
        size = norms(steps, x)
        miss = q * size - radius
        low, high = np.where(miss < 0, q, low), np.where(miss < 0, high, q)
        is_open = (np.abs(miss) > _ROUNDING * radius) & (low < (1 - _ROUNDING) * high)
        if not is_open.any():
            break
        is_free = x == unclipped
        slope = norms(steps, x * ~is_free) ** 2 + norms(steps, x * is_free) ** 2 / (1 + q)
        q = q - np.divide(miss * size, slope, where=slope > 0, out=0 * q)
        middle = np.where(np.isinf(high), 2 * low, (low + high) / 2)
        q = np.where((low < q) & (q < high), q, middle)
        left = left[is_open]
        q, low, high, radius = (a[is_open] for a in (q, low, high, radius))
        if not is_open.all():
            v, lower, upper = (a[:, is_open] for a in (v, lower, upper))
        found[left] = q
    return found


def best_multiplier(steps: Array, p: Array, radius: Array, lower: Array, upper: Array) -> Array:
    """The λ with ‖λ‖ ≤ radius for which (p − λ)·x is least at its largest over the bounds.

    It is clip(p, q lower, q upper), for the largest q that keeps it within the radius.
    """
    low, width = np.full_like(radius, -_LOG_RANGE), 2 * _LOG_RANGE

    def at(logarithm: Array) -> Array:
        return clip(p, np.exp(logarithm) * lower, np.exp(logarithm) * upper)

    with np.errstate(over="ignore"):
        for _ in range(_BISECTIONS):
            width /= 2
            low += width * (norms(steps, at(low + width)) <= radius)
    size = norms(steps, lam := at(low))
    return lam * np.divide(radius, size, where=size > radius, out=np.ones_like(size))
