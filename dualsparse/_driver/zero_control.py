"""When the best control is none."""

from dataclasses import replace

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._discrete.vectors import clip
from dualsparse._parallel import global_sum

_SLACK = 1e-9  # two solves agree on the adjoint to about this share


def zero_optimum(system: System, uncontrolled: Point, slack: float = _SLACK) -> Point | None:
    """The dual solution if u = 0 is optimal, give or take that share of the adjoint."""
    if system.limits.violation(uncontrolled.y):
        return None
    cost = replace(system.cost, alpha=system.cost.alpha or 1.0)  # the test is the same for any α
    p = system.operators.E.restrict(uncontrolled.p) * (1 - slack)
    lam, m = cost.multipliers(p, np.zeros_like(p))
    if global_sum(cost.M.comm, np.count_nonzero(cost.prox(m / (cost.alpha * cost.M.W))))[0]:
        return None
    return Point(uncontrolled.y, uncontrolled.p, lam, m)


def least_norm(system: System, uncontrolled: Point, gain: float) -> float:
    """A scale for the errors of a control that nearly vanishes: 1e-4 of its size for β = 0."""
    cost = system.cost
    unbounded = system.operators.E.restrict(uncontrolled.p) / (cost.alpha + gain or 1.0)
    bounded = clip(unbounded, cost.lower, cost.upper)
    return 1e-4 * (cost.M.norm(bounded) or cost.M.norm(unbounded))
