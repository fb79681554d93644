"""When the best control is none."""

from dataclasses import replace

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._parallel import global_sum

_SLACK = 1e-9  # two solves agree on the adjoint to about this share


def zero_optimum(system: System, uncontrolled: Point, slack: float = _SLACK) -> Point | None:
    """The dual solution if u = 0 is optimal, give or take that share of the adjoint."""
    if system.constraints.are_broken(uncontrolled.y, np.zeros_like(system.cost.M.W)):
        return None
    cost = replace(system.cost, alpha=system.cost.alpha or 1.0)  # the test is the same for any α
    p = system.operators.E.restrict(uncontrolled.p) * (1 - slack)
    lam, m = cost.multipliers(p, np.zeros_like(p))
    if global_sum(cost.M.comm, np.count_nonzero(cost.prox(m / (cost.alpha * cost.M.W))))[0]:
        return None
    return Point(uncontrolled.y, uncontrolled.p, lam, m)
