"""Projections in the norm of the mass matrix."""

import math
from collections.abc import Callable

from dualsparse._discrete.mass import ConsistentMass
from dualsparse._discrete.vectors import extrapolate
from dualsparse._parallel import Array, global_sum

ROUNDING = 1e-15

_CHECK_EVERY = 3  # sweeps between reductions
_MOST_SWEEPS = 2000


class Projection:
    """Minimises ½‖x − target‖²_M plus a nodewise term, by Nesterov's method.

    Each call starts from the answer to the one before.
    """

    def __init__(self, M: ConsistentMass) -> None:
        self._M = M
        self._offset: Array | float = 0.0  # from the last target to the argument of its prox

    def __call__(self, target: Array, prox: Callable[[Array], Array], accuracy: float) -> Array:
        M = self._M
        ahead = x = prox(target + self._offset)
        for sweep in range(_MOST_SWEEPS):
            trial = M @ (target - ahead)
            trial /= M.W
            trial += ahead
            previous, x = x, prox(trial)
            if sweep % _CHECK_EVERY == 0:
                step = x - ahead
                moved, size = global_sum(M.comm, step @ (M.W * step), trial @ (M.W * trial))
                if moved <= max(accuracy / M.gamma, ROUNDING * math.sqrt(size)) ** 2:
                    break
            ahead = extrapolate(x, previous, M.rate)
        self._offset = trial - target
        return x
