"""When the best control is none."""

import math

import numpy as np

from dualsparse._parallel import Array, global_max, global_sum
from dualsparse._system import Point, System, clip

_SLACK = 1e-9  # two solves agree on the adjoint to about this share


def threshold(system: System, p: Array) -> float:
    """The constant β from which on u = 0 is optimal, given the uncontrolled adjoint."""
    ops = system.operators
    if global_sum(ops.comm, ((system.lower > 0) | (system.upper < 0)).sum())[0]:
        return math.inf
    may_fall, may_rise = system.allowed_signs
    p = ops.restrict(p)
    return global_max(ops.comm, np.maximum(p * may_rise, -p * may_fall))


def zero_optimum(system: System, uncontrolled: Point, slack: float = _SLACK) -> Point | None:
    """The dual solution if u = 0 is optimal, give or take that share of the adjoint."""
    ops = system.operators
    p = ops.restrict(uncontrolled.p) * (1 - slack)
    lam = clip(p, *system.lambda_box)
    m = ops.M @ (p - lam)
    if global_sum(ops.comm, np.count_nonzero(system.prox(m / (system.alpha * ops.W))))[0]:
        return None
    return Point(uncontrolled.y, uncontrolled.p, lam, m)


def least_norm(system: System, uncontrolled: Point, gain: float) -> float:
    """A scale for the errors of a control that nearly vanishes: 1e-4 of its size for β = 0."""
    ops = system.operators
    unbounded = ops.restrict(uncontrolled.p) / (system.alpha + gain)
    bounded = clip(unbounded, system.lower, system.upper)
    return 1e-4 * (ops.norm(bounded) or ops.norm(unbounded))
