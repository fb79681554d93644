"""When the best control is none."""

from dataclasses import dataclass, replace

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._parallel import Array, global_sum
from dualsparse._records.memory import Memory

_SLACK = 1e-9  # two solves agree on the adjoint to about this share


@dataclass(frozen=True)
class ZeroControl:
    """A `Method` that has nothing to do."""

    point: Point
    control: Array

    name, patience, residual, linear_iterations = "zero test", 0, 0.0, 0

    @property
    def state(self) -> Array:
        return self.point.y

    @property
    def memory(self) -> Memory:
        return {}

    def step(self) -> None:
        """It has converged."""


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
