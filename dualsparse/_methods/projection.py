"""Projections in the norm of the mass matrix."""

import math
from collections.abc import Callable

from dualsparse._parallel import Array, global_sum
from dualsparse._system import Operators, extrapolate

ROUNDING = 1e-15

_CHECK_EVERY = 3  # sweeps between reductions
_MOST_SWEEPS = 2000


class Projection:
    """Minimises ½‖x − target‖²_M plus a nodewise term, by Nesterov's method.

    Each call starts from the answer to the one before.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self._offset: Array | float = 0.0  # from the last target to the argument of its prox

    def __call__(self, target: Array, prox: Callable[[Array], Array], accuracy: float) -> Array:
        ops = self._operators
        momentum = (math.sqrt(ops.gamma) - 1) / (math.sqrt(ops.gamma) + 1)
        ahead = x = prox(target + self._offset)
        for sweep in range(_MOST_SWEEPS):
            trial = ops.M @ (target - ahead)
            trial /= ops.W
            trial += ahead
            previous, x = x, prox(trial)
            if sweep % _CHECK_EVERY == 0:
                step = x - ahead
                moved, size = global_sum(ops.comm, step @ (ops.W * step), trial @ (ops.W * trial))
                if moved <= max(accuracy / ops.gamma, ROUNDING * math.sqrt(size)) ** 2:
                    break
            ahead = extrapolate(x, previous, momentum)
        self._offset = trial - target
        return x
