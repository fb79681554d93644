"""The function that a step must lower: an augmented Lagrangian, with the step's own multipliers.

An exact penalty would feel the errors of a rough step to first order, and would refuse good steps
along a curved limit. The adjoint takes out the first-order effect of the errors in the states.
"""

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._nonlinear.states import Linearization
from dualsparse._parallel import Array, global_sum

_PENALTY = 10.0  # limits that are broken by their whole range cost this many objectives
_EPSILON = 4 * float(np.finfo(float).eps)


class Merit:
    def __init__(self, posed: System, base: Linearization, point: Point, ranges: Array) -> None:
        """`posed` is the base's system with the limits of the step, and `point` its answer."""
        self._posed, self._base, self._p = posed, base, point.p
        ops, constraints = posed.operators, posed.constraints
        self._comm, self._gradient = ops.comm, ops.Mo @ base.y - posed.g
        price = global_sum(ops.comm, posed.cost.value(base.u, ops.M @ base.u))[0]
        self.objective = posed.tracking(base.y) + price
        self._penalty, self.easing_gain = None, 0.0  # from easing all limits by their ranges
        if constraints.exist:
            self._nu = nu = constraints.box.admissible(point.nu)
            counted = (nu != 0) | (constraints.violations(base.y, base.u) > 0)
            count, self.easing_gain = global_sum(ops.comm, counted.sum(), np.abs(nu) @ ranges)
            self._penalty = (
                _PENALTY * ((self.objective + self.easing_gain) or 1.0) / max(count, 1) / ranges**2
            )
        self._at_base = self._rest(base.system, base.u, base.y)
        terms = (
            np.abs(point.p * ops.A.diagonal * base.y).sum() + np.abs(self._gradient * base.y).sum()
        )
        self.noise = _EPSILON * (global_sum(ops.comm, terms)[0] + price)

    def decrease(self, equation: System, u: Array, y: Array) -> float:
        """From the base to this control, whose state under that equation is about y."""
        dy = y - self._base.y
        tracking = dy @ (self._gradient + self._posed.operators.Mo @ dy / 2)
        return global_sum(self._comm, self._at_base - self._rest(equation, u, y) - tracking)[0]

    def _rest(self, equation: System, u: Array, y: Array) -> float:
        """This rank's share of all but the tracking term."""
        constraints, Mu = self._posed.constraints, self._posed.operators.M @ u
        value = self._posed.cost.value(u, Mu) - self._p @ equation.exact_state_defect(y, Mu)
        if self._penalty is not None:
            excess = constraints.box.excess(constraints.values(y, u) + self._nu / self._penalty)
            value += self._penalty @ excess**2 / 2
        return float(value)
