"""Keeps Newton's steps long where a node's own control is far stronger than α, as in an insulator.

There the functional is nearly flat in p until the control leaves zero, and steep beyond. A line
search would stop at the first node to reach its kink. Instead each such node gives back most of
its overshoot, as minimising over that node alone would have it do.
"""

import math

import numpy as np

from dualsparse._discrete.costs.base import Response
from dualsparse._discrete.system import System
from dualsparse._parallel import Array, global_max

_LEAST_SHARE = 0.1  # below this, the kinks are mild enough for the line search
_DECISIVE = 10  # times β: the change in p that a control would cause at its own node
_MOST_STEPS = 30  # relaxed steps need not descend, so plain ones take over in the end


class Relaxation:
    def __init__(self, system: System) -> None:
        ops, self._cost = system.operators, system.cost
        self._own_gain = ops.own_gain * system.cost.own_gain_share
        self._share = self._own_gain / (self._own_gain + system.cost.alpha)
        self.steps_left = _MOST_STEPS if global_max(ops.comm, self._share) > _LEAST_SHARE else 0
        # The control is that much smaller there, and errors must not change its sign.
        self.error_share = 1 / math.sqrt(1 + global_max(ops.comm, ops.own_gain) / system.cost.alpha)

    def begins_step(self) -> bool:
        """Whether this step is relaxed."""
        self.steps_left -= 1
        return self.steps_left >= 0

    def shift(self, p: Array, start: Response, expected: Array) -> Array:
        """What to add to this trial p, at which Newton's model expects these moments M u."""
        cost, accuracy = self._cost, max(0.01 * self.error_share**2, 1e-14)
        # A control that changes its sign decisively need not rest at zero on the way.
        is_decisive = self._own_gain * np.abs(expected) > _DECISIVE * cost.beta * cost.M.W
        turn = cost.turn(
            start, expected, is_decisive & (cost.lower < 0) & (cost.upper > 0), accuracy
        )
        return turn - cost.overshoot(p, start, self._share, accuracy)
