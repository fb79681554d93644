"""Mehrotra's interior-point method, from a warm start."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from dualsparse._convex.models import Model
from dualsparse._convex.program import Program
from dualsparse._parallel import Array

# A proximal term on x and on the multipliers. With it every program has one solution, and where the
# rows cannot be met the multipliers grow along a proof of that.
REGULARISATION = 1e-11
# A slack times its multiplier, at which the lesser of them is rounding; and at which it is as small
# as Cholesky's method allows.
SETTLED, ROUGH = 1e-22, 1e-10
_SHORT_OF_BOUNDARY = 1e-4, 1e-2  # the least and the most, as shares of the way
_LEAST_FALL = 0.1  # of the mean of s z, over a whole step
_NEARLY_FEASIBLE = 1e-3  # of the first defect; till then, s z may have to grow with the multipliers
_MOST_STEPS = 150


class InteriorPoint:
    """Each norm is the least h ≥ 0 for which its members are h w, with ‖w‖ ≤ 1.

    `_s` and `_z` list the slacks and their multipliers: of both bounds, of the rows, and those h.
    """

    def __init__(self, program: Program, aim: float = SETTLED) -> None:
        self._program = p = program
        self._aim, g = aim, p.groups
        self._floored, self._capped = (np.flatnonzero(np.isfinite(b)) for b in (p.lower, p.upper))
        self._sided = np.flatnonzero(~p.is_equality)
        self._cuts = np.cumsum([self._floored.size, self._capped.size, self._sided.size])
        self.x, self.multipliers = np.zeros_like(p.gradient), p.multipliers.copy()
        self._steps, self._defect = 0, 1.0

        # The multipliers that would make the known point optimal, and how far it is from that.
        norms = np.sqrt(g.sums(g.known**2))
        at_rest = g.times(-p.gradient * ((p.lower < 0) | (p.gradient < 0)))
        at_rest[: g.scales.size] /= g.scales**2
        w = np.where(norms[g.of] > 0, g.known, at_rest)
        size = np.sqrt(g.sums(w**2))
        self._w = w / np.where(norms > 0, size, np.maximum(size, g.prices))[g.of]
        gradient = p.gradient + g.spread(self._w * g.prices[g.of], self.x.size)
        inside = g.prices * (1 - g.sums(self._w**2)) / 2
        s = np.r_[-p.lower[self._floored], p.upper[self._capped], p.slack[self._sided], norms]
        z = np.r_[gradient[self._floored], -gradient[self._capped], p.multipliers[self._sided]]
        z = np.r_[z, inside].clip(0)
        projected = np.clip(-gradient, p.lower, p.upper)
        errors = np.r_[projected, np.minimum(s, z), p.slack[p.is_equality]]
        mu = np.clip(np.abs(errors).max(initial=0), REGULARISATION, 1.0) ** 2
        larger = (np.abs(s - z) + np.sqrt((s - z) ** 2 + 4 * mu)) / 2
        self._s, self._z = np.where(s > z, [larger, mu / larger], [mu / larger, larger])
        self.multipliers[self._sided] = self._split(self._z)[2]

    @property
    def is_solved(self) -> bool:
        return max(self._defect**2, self._mean(self._s * self._z)) < self._aim

    def advance(self) -> bool:
        """Take a step, and return whether another should follow."""
        s, z, direction = self._s, self._z, self._linearised()
        ds, dz, *_ = direction(-s * z, False)
        t, mu = self._longest(ds, dz), self._mean(s * z)
        centring = abs(self._mean((s + t * ds) * (z + t * dz)) / mu) ** 3 if mu else 0.0
        # The better the prediction, the nearer to the boundary a step may go.
        share = 1 - np.clip(centring ** (1 / 3), *_SHORT_OF_BOUNDARY)
        # Steps that do not lower s z can cycle. The correction is for a whole step, and too large
        # after a short one; and along a step, s z is a parabola that may rise again.
        for correction in ds * dz, t * ds * dz:
            ds, dz, dx, dm, dw = direction(centring * mu - s * z - correction, True)
            if not math.isfinite(t := self._longest(ds / share, dz / share)):
                return False
            fall, curvature = -self._mean(s * dz + z * ds), self._mean(ds * dz)
            if self._defect > _NEARLY_FEASIBLE or fall - t * curvature >= _LEAST_FALL * mu:
                break
        else:
            t = min(t, fall / (2 * curvature)) if min(fall, curvature) > 0 else t
        self._s, self._z, self._w = s + t * ds, z + t * dz, self._w + t * dw
        self.x, self.multipliers = self.x + t * dx, self.multipliers + t * dm
        self.multipliers[self._sided] = self._split(self._z)[2]
        self._steps, self._defect = self._steps + 1, (1 - t) * self._defect
        return not self.is_solved and self._steps < _MOST_STEPS

    def solution(self) -> tuple[Array, Array]:
        """x, exactly at the bounds and zeros that hold it; and multipliers, zero where idle."""
        p, x, multipliers = self._program, self.x.copy(), self.multipliers.copy()
        floored, capped, binding, is_off = self._split(self._s < self._z)
        x[self._floored[floored]] = p.lower[self._floored[floored]]
        x[self._capped[capped]] = p.upper[self._capped[capped]]
        multipliers[self._sided[~binding]] = 0
        off = np.flatnonzero(is_off[p.groups.of[: p.groups.entries.size]])
        x[p.groups.entries[off]] = -p.groups.known[off] / p.groups.scales[off]
        return np.clip(x, p.lower, p.upper), multipliers

    def _linearised(self) -> Callable[[Array, bool], tuple[Array, ...]]:
        """Newton's direction for a wanted change in s z, with or without a refinement."""
        p, g, x, w = self._program, self._program.groups, self.x, self._w
        floored, capped, sided = self._floored, self._capped, self._sided
        (sl, su, sc, h), (zl, zu, zc, c) = self._split(self._s), self._split(self._z)
        change = self.multipliers - p.multipliers
        gradient, values = p.model.products(x, change)
        diagonal, price, height = p.diagonal + REGULARISATION, g.prices[g.of], h[g.of]
        gradient += p.gradient + diagonal * x + g.spread(price * w, x.size)
        miss_l, miss_u = (x - p.lower)[floored] - sl, (p.upper - x)[capped] - su
        miss_w = g.known + g.times(x) - height * w

        diagonal += g.spread(price / height * g.times(np.ones_like(x)), x.size)
        diagonal[floored] += zl / sl
        diagonal[capped] += zu / su
        row_diagonal = np.full(values.size, REGULARISATION)
        row_diagonal[sided] += sc / zc
        columns, corner = np.zeros((x.size, h.size)), (g.prices * g.sums(w**2) + c) / h
        columns[g.entries, g.of[: g.entries.size]] = g.spread(-price * w / height, x.size)[
            g.entries
        ]
        solve = _bordered(p.model, diagonal, row_diagonal, columns, corner)

        def direction(wanted: Array, refined: bool) -> tuple[Array, ...]:
            for_l, for_u, for_c, for_h = self._split(wanted)
            a = -gradient - g.spread(price * miss_w / height, x.size)
            a[floored] += zl + (for_l - zl * miss_l) / sl
            a[capped] -= zu + (for_u - zu * miss_u) / su
            b = p.slack - values + REGULARISATION * change
            b[sided] -= sc + for_c / zc
            e = c + for_h / h + g.prices * (g.sums(w * (w / 2 + miss_w / height)) - 0.5)
            dx, dm, dh = solve(a, b, e)
            if refined:
                image, rows = p.model.products(dx, dm)
                a -= image + diagonal * dx + columns @ dh
                more = solve(a, b - rows + row_diagonal * dm, e - dx @ columns - corner * dh)
                dx, dm, dh = dx + more[0], dm + more[1], dh + more[2]
            dsc = (for_c - sc * dm[sided]) / zc
            ds = np.r_[dx[floored] + miss_l, miss_u - dx[capped], dsc, dh]
            dz = (wanted - self._z * ds) / self._s
            self._split(dz)[2][:] = dm[sided]
            return ds, dz, dx, dm, (g.times(dx) - w * dh[g.of] + miss_w) / height

        return direction

    def _longest(self, ds: Array, dz: Array) -> float:
        return 1 / np.maximum(-ds / self._s, -dz / self._z).max(initial=1.0)

    def _split(self, pairs: np.ndarray) -> list[np.ndarray]:
        a, b, c = self._cuts
        return [pairs[:a], pairs[a:b], pairs[b:c], pairs[c:]]

    def _mean(self, products: Array) -> float:
        return products.sum() / max(products.size, 1)


def _bordered(
    model: Model, diagonal: Array, row_diagonal: Array, columns: Array, corner: Array
) -> Callable[[Array, Array, Array], tuple[Array, Array, Array]]:
    """A solver for the model's system with its spanning rows, and with further unknowns."""
    inner, spanning = model.factorized(diagonal, row_diagonal), np.flatnonzero(model.spanning)
    border = np.hstack([model.spanning_rows, columns])
    X, M = border, np.zeros((row_diagonal.size, border.shape[1]))
    if border.size:
        X, M = inner(border, M)
    schur = np.diag(np.r_[-row_diagonal[spanning], corner]) - border.T @ X
    scale = 1 / np.sqrt(np.abs(schur.diagonal()) + np.finfo(float).tiny)
    factors = linalg.lapack.dgetrf(schur * np.outer(scale, scale))[:2] if schur.size else None

    def solve(a: Array, b: Array, e: Array) -> tuple[Array, Array, Array]:
        x, m = (column[:, 0] for column in inner(a[:, None], b[:, None]))
        more = scale * (np.r_[b[spanning], e] - x @ border)
        if factors:
            more = scale * linalg.lu_solve(factors, more, check_finite=False)
        m = m - M @ more
        m[spanning] = more[: spanning.size]
        return x - X @ more, m, more[spanning.size :]

    return solve
