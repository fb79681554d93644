"""Bounds for all the ways to add one site or two, from linear algebra alone.

Around a relaxation's optimum x*, with the gradient g of its Lagrangian, the objective is at least
its value + g·x + ½ (x − x*)ᵀH (x − x*), where g counts only for the controls that are at rest.
This quadratic has its minimum on a set in closed form, and one Schur complement serves all sets.
"""

import math

import numpy as np
from scipy.linalg import lapack

from dualsparse._convex.models import Dense
from dualsparse._parallel import Array, Mask
from dualsparse._subsets.relaxation import Relaxed, SiteProgram

_RIDGE = 1e-13  # of the Hessian's diagonal, which is as much as rounding may have taken from it
_MOST_ENTRIES = 4e6  # of all the small matrices together


class Screen:
    """Its controls go site by site."""

    def __init__(self, source: SiteProgram) -> None:
        p, sites, self._steps = source.program, source.forced.size, source.steps
        self._control = source.site * source.steps + source.control // sites
        self._size, self._unit = sites * source.steps, source.objective_unit
        self._first = np.flatnonzero(np.diff(self._control, prepend=-1))
        self._last = np.flatnonzero(np.diff(self._control, append=-1))
        self._may_rest = ~source.forced.repeat(source.steps)
        self._H = np.zeros((0, 0))
        if isinstance(p.model, Dense):
            own, first = self._control[self._first], self._first
            self._H = np.zeros((self._size, self._size))
            self._H[np.ix_(own, own)] = (p.model.H + np.diag(p.diagonal))[np.ix_(first, first)]
        self._is_flat = not self._H.any()
        diagonal = self._H.diagonal()
        self._H += np.diag(_RIDGE * np.where(diagonal > 0, diagonal, diagonal.max(initial=0)))

    def bounds(self, around: Relaxed, taken: Mask, free: Mask, more: int) -> Array | None:
        """For each free site, or each pair of them, that joins. None if there are no such."""
        steps, count = self._steps, np.count_nonzero(free)
        is_modest = more <= 2 and math.comb(count, more) * (more * steps) ** 2 <= _MOST_ENTRIES
        if self._is_flat or not is_modest or not math.isfinite(around.value):
            return None
        least, slope = self._quadratic(around)
        old, new = (np.flatnonzero(each.repeat(steps)) for each in (taken, free))
        rows = self._H[new]
        S, g = rows[:, new], slope[new]
        if old.size:
            R, has_failed = lapack.dpotrf(self._H[old][:, old])
            if has_failed:
                return None
            X, known = (lapack.dtrtrs(R, b, trans=1)[0] for b in (rows[:, old].T, slope[old]))
            S, g, least = S - X.T @ X, g - known @ X, least - known @ known / 2
        gains = _gains(S, g, more) if steps == 1 else _block_gains(S, g, more, steps)
        return around.value + self._unit * (least - gains / 2)

    def _quadratic(self, around: Relaxed) -> tuple[float, Array]:
        """Its value at rest, and its slope. Any between those of a fall and a rise is valid."""
        v, g = np.bincount(self._control, around.x, self._size), np.zeros(self._size)
        rise, fall = around.gradient[self._first], around.gradient[self._last]
        g[self._control[self._first]] = np.minimum(np.maximum(fall, 0), rise)
        Hv = self._H @ v
        return float(v @ Hv / 2), g * ((v == 0) & self._may_rest) - Hv


def _gains(S: Array, g: Array, more: int) -> Array:
    """gᵀS⁻¹g, on each entry or each pair of them."""
    d = S.diagonal()
    if more == 1:
        return g**2 / d
    factors = S / d[:, None]
    pivots = d - factors * S
    np.fill_diagonal(pivots, 1.0)
    return (g**2 / d)[:, None] + (g - factors * g[:, None]) ** 2 / np.maximum(pivots, _RIDGE * d)


def _block_gains(S: Array, g: Array, more: int, steps: int) -> Array:
    """The same, on blocks of entries."""
    count = g.size // steps
    sets = np.triu_indices(count, 1) if more == 2 else (np.arange(count),)
    index = np.hstack([sites[:, None] * steps + np.arange(steps) for sites in sets])
    x = np.linalg.solve(S[index[:, :, None], index[:, None]], g[index][..., None])[..., 0]
    gains = np.zeros((count,) * more)
    gains[sets] = gains[sets[::-1]] = (x * g[index]).sum(axis=1)
    return gains
