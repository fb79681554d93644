"""The control that answers a given p: the minimiser of the control's costs less pᵀM u.

It is a formula for `lumped`. For the others it is a problem in the mass matrix, with no PDE in it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dualsparse._linear.curvature import DiagonalCurvature, ProjectedCurvature
from dualsparse._methods.base import Momentum
from dualsparse._methods.projection import ROUNDING, Projection
from dualsparse._methods.semismooth import Law, Response
from dualsparse._parallel import Array, Mask, global_sum
from dualsparse._profiling import event
from dualsparse._system import System, clip, extrapolate

_MOST_SWEEPS = 2000


def control_law(system: System, tol: float, least_norm: float) -> Law:
    """The control is found to within `tol` of its norm, or of `least_norm` if that is larger."""
    ops = system.operators
    if ops.discretization == "lumped":
        return partial(_lumped, system)

    def accuracy(p: Array) -> float:
        return tol * max(ops.norm(system.sparse_control(p)), least_norm)

    if system.is_dual:
        return _DualLaw(system, accuracy)
    return partial(_nodal, system, Projection(ops), accuracy)


def _held(system: System, u: Array) -> Mask:
    """Where the control sits at a bound, or at the kink of the L¹ term."""
    return (u <= system.lower) | (u >= system.upper) | ((u == 0) & (system.beta > 0))


@event("ControlLaw")
def _lumped(system: System, p: Array) -> Response:
    ops, u = system.operators, system.prox(p / system.alpha)
    m = ops.W * (p - system.alpha * u)
    return Response(u, ops.W * u, np.zeros_like(p), m, DiagonalCurvature(ops, ~_held(system, u)))


@event("ControlLaw")
def _nodal(
    system: System, project: Projection, accuracy: Callable[[Array], float], p: Array
) -> Response:
    ops, u = system.operators, project(p / system.alpha, system.prox, accuracy(p))
    curvature = ProjectedCurvature(ops, _held(system, u), np.zeros(u.size, dtype=bool))
    return Response(u, ops.M @ u, np.zeros_like(p), ops.M @ (p - system.alpha * u), curvature)


class _DualLaw:
    """With w = αu + λ, λ is the M-projection of w on its box, and w that of p on λ + α·bounds.

    Where a bound is active, λ is nearly always at the matching end of its box. Two projections in
    a row then give the answer, and accelerated ascent in λ mends the nodes where that is not so.
    """

    def __init__(self, system: System, accuracy: Callable[[Array], float]) -> None:
        self._system, self._accuracy = system, accuracy
        self._lower, self._upper = system.alpha * system.lower, system.alpha * system.upper
        self._first_w, self._first_lam, self._w = (Projection(system.operators) for _ in range(3))
        self._mended = np.zeros_like(system.beta)  # what the ascent added to λ last time
        # The ascent can be slow, and is wasted while p is far off: its allowance grows with use.
        self._allowance = 40

    @event("ControlLaw")
    def __call__(self, p: Array) -> Response:
        system, ops = self._system, self._system.operators
        lowest, highest = system.lambda_box
        accuracy = max(system.alpha * self._accuracy(p), 10 * ROUNDING * ops.norm(p))
        w = self._first_w(p, self._shifted_bounds(lowest, highest), accuracy)
        lam = first = self._first_lam(w, partial(clip, lower=lowest, upper=highest), accuracy)
        if ops.norm(self._shifted_bounds(lam, lam)(w) - w) > accuracy:
            lam = self._ascend(p, clip(first + self._mended, lowest, highest), accuracy)
            w = self._w(p, self._shifted_bounds(lam, lam), accuracy)
        self._mended = lam - first

        at_lower, at_upper = w <= lam + self._lower, w >= lam + self._upper
        u = np.where(at_lower, system.lower, system.prox((w - lam) / system.alpha))
        u = np.where(at_upper, system.upper, u)
        held, silent = at_lower | at_upper, (lowest < lam) & (lam < highest)
        m = (ops.M @ (p - w)) * held
        return Response(u, ops.M @ u, lam, m, ProjectedCurvature(ops, held, silent))

    def _shifted_bounds(self, below: Array, above: Array) -> Callable[[Array], Array]:
        return partial(clip, lower=below + self._lower, upper=above + self._upper)

    def _ascend(self, p: Array, lam: Array, accuracy: float) -> Array:
        ops, momentum = self._system.operators, Momentum()
        ahead, inner_accuracy = lam, accuracy
        for _ in range(self._allowance):
            w = self._w(p, self._shifted_bounds(ahead, ahead), inner_accuracy)
            previous = lam
            lam = clip(ahead + (ops.M @ (w - ahead)) / ops.W, *self._system.lambda_box)
            step = ops.W * (ahead - lam)
            square, uphill = global_sum(ops.comm, step @ (ahead - lam), step @ (lam - previous))
            if square <= accuracy**2 and inner_accuracy == accuracy:
                break
            inner_accuracy = max(0.3 * math.sqrt(square), accuracy)
            ahead = extrapolate(lam, previous, momentum.weight(restart=uphill > 0))
        else:
            self._allowance = min(self._allowance * 3 // 2, _MOST_SWEEPS)
        return lam
