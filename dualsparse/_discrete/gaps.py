"""The duality gap, from a cost's share of it and the errors of the last solves."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dualsparse._discrete.costs.base import Cost
from dualsparse._parallel import Array, global_sum

_ERROR_SHARE = 0.5  # what a solve's error may add to the error bound, as a share of tol
_GAP_SHARE = 0.1  # the same for the gap, where α = 0
_LEAST_OBJECTIVE = 1e-6  # a perfect fit is measured against this share of the misfit
_PEAK = 3.0  # the largest error of a solve, over its RMS


@dataclass(frozen=True)
class DualPoint:
    """A dual state, known by its distance from the control's state, with its adjoint."""

    misfit: float  # in the norm of Mo
    p: Array  # on the controls
    p_error: float  # in the norm of M
    lam: Array


class GapRule(Protocol):
    def allowed_errors(self, u: Array, tol: float, objective: float) -> tuple[float, float]:
        """In the state and in the adjoint, if they are not to spoil the gap."""

    def gap(self, u: Array, Mu: Array, dual: DualPoint, tracking: float) -> float: ...


def gap_rule(cost: Cost) -> GapRule:
    return _Convex(cost) if cost.alpha else _Linear(cost)


def objective_scale(objective: float, c: float, idle: float) -> float:
    """What `tol` refers to where α = 0, given the tracking terms of a zero state and of no control.

    Rounding goes as the state's size times the change to be made, so an offset counts only once.
    """
    return max(objective, _LEAST_OBJECTIVE * math.sqrt(abs(c * min(c, idle))), np.finfo(float).tiny)


@dataclass(frozen=True)
class _Convex:
    cost: Cost

    def allowed_errors(self, u: Array, tol: float, objective: float) -> tuple[float, float]:
        aim = _ERROR_SHARE * tol * self.cost.M.norm(u)
        return aim * math.sqrt(self.cost.alpha), aim * self.cost.alpha

    def gap(self, u: Array, Mu: Array, dual: DualPoint, tracking: float) -> float:
        alpha = self.cost.alpha
        # The root of the cost's share moves by no more than p does.
        root = math.sqrt(2 * alpha * self.cost.gap(u, Mu, dual.p, dual.lam)) + dual.p_error
        return dual.misfit**2 / 2 + root**2 / (2 * alpha)


@dataclass(frozen=True)
class _Linear:
    """For α = 0. Where a bound is infinite, the dual point must shrink until |p| ≤ β there.

    That also pays for a bound that is far away, as the error of p counts all the way to it.
    """

    cost: Cost

    def allowed_errors(self, u: Array, tol: float, objective: float) -> tuple[float, float]:
        aim, size = _GAP_SHARE * tol * objective, self.cost.M.norm(u)
        return math.sqrt(aim), aim / (_PEAK * size) if size else math.inf

    def gap(self, u: Array, Mu: Array, dual: DualPoint, tracking: float) -> float:
        cost, M = self.cost, self.cost.M
        level = _PEAK * dual.p_error / math.sqrt(global_sum(M.comm, M.W.sum())[0])
        residual = math.sqrt(2 * tracking) + dual.misfit

        def shrunk(first: float) -> float:
            scale, share = cost.linear_gap(u, first * dual.p, first * level)
            return (dual.misfit + (1 - first * scale) * residual) ** 2 / 2 + share

        lower = np.where(cost.lower < np.minimum(u, 0), -math.inf, cost.lower)
        upper = np.where(cost.upper > np.maximum(u, 0), math.inf, cost.upper)
        if_open = replace(cost, lower=lower, upper=upper).linear_gap(u, dual.p, level)[0]
        # A dual point of zero leaves the objective itself.
        objective = tracking + global_sum(M.comm, cost.value(u, Mu))[0]
        return min(objective, *map(shrunk, sorted({1.0, if_open})))
