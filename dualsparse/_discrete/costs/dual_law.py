"""The control law of the `dual` cost: a problem in the mass matrix, with no PDE in it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dualsparse._discrete.costs.base import Cost, Response
from dualsparse._discrete.curvature import ProjectedCurvature
from dualsparse._discrete.mass import ConsistentMass
from dualsparse._discrete.projection import ROUNDING, Projection
from dualsparse._discrete.vectors import Momentum, clip, extrapolate
from dualsparse._parallel import Array, global_sum
from dualsparse._profiling import event

_MOST_SWEEPS = 2000


class DualLaw:
    """With w = αu + λ, λ is the M-projection of w on its box, and w that of p on λ + α·bounds.

    Where a bound is active, λ is nearly always at the matching end of its box. Two projections in
    a row then give the answer, and accelerated ascent in λ corrects the nodes where that is not so.
    """

    def __init__(self, cost: Cost, M: ConsistentMass, tol: float, least_norm: float) -> None:
        self._cost, self._M, self._tol, self._least_norm = cost, M, tol, least_norm
        self._lower, self._upper = cost.alpha * cost.lower, cost.alpha * cost.upper
        self._first_w, self._first_lam, self._w = (Projection(M) for _ in range(3))
        self.correction = np.zeros_like(cost.beta)  # what the ascent added to λ last time
        # The ascent can be slow, and is wasted while p is far off: its allowance grows with use.
        self.allowance = 40

    @event("ControlLaw")
    def __call__(self, p: Array) -> Response:
        return self._cost.to_own_norm(partial(self._respond, p), p, self._least_norm)

    def _respond(self, p: Array, norm: float) -> Response:
        cost, M = self._cost, self._M
        lowest, highest = cost.lambda_box
        accuracy = max(cost.alpha * self._tol * norm, 10 * ROUNDING * M.norm(p))
        w = self._first_w(p, self._shifted_bounds(lowest, highest), accuracy)
        lam = first = self._first_lam(w, partial(clip, lower=lowest, upper=highest), accuracy)
        if M.norm(self._shifted_bounds(lam, lam)(w) - w) > accuracy:
            lam = self._ascend(p, clip(first + self.correction, lowest, highest), accuracy)
            w = self._w(p, self._shifted_bounds(lam, lam), accuracy)
        self.correction = lam - first

        at_lower, at_upper = w <= lam + self._lower, w >= lam + self._upper
        u = np.where(at_lower, cost.lower, cost.prox((w - lam) / cost.alpha))
        u = np.where(at_upper, cost.upper, u)
        held, zero_mean = at_lower | at_upper, (lowest < lam) & (lam < highest)
        m = (M @ (p - w)) * held
        return Response(u, M @ u, lam, m, ProjectedCurvature(M, held, zero_mean))

    def _shifted_bounds(self, below: Array, above: Array) -> Callable[[Array], Array]:
        return partial(clip, lower=below + self._lower, upper=above + self._upper)

    def _ascend(self, p: Array, lam: Array, accuracy: float) -> Array:
        M, momentum = self._M, Momentum()
        ahead, inner_accuracy = lam, accuracy
        for _ in range(self.allowance):
            w = self._w(p, self._shifted_bounds(ahead, ahead), inner_accuracy)
            previous = lam
            lam = clip(ahead + (M @ (w - ahead)) / M.W, *self._cost.lambda_box)
            step = M.W * (ahead - lam)
            square, uphill = global_sum(M.comm, step @ (ahead - lam), step @ (lam - previous))
            if square <= accuracy**2 and inner_accuracy == accuracy:
                break
            inner_accuracy = max(0.3 * math.sqrt(square), accuracy)
            ahead = extrapolate(lam, previous, momentum.weight(restart=uphill > 0))
        else:
            self.allowance = min(self.allowance * 3 // 2, _MOST_SWEEPS)
        return lam
