"""The sizes of the domain and its regions, which turn levels of error into norms."""

import math

from dualsparse._discrete.system import Operators
from dualsparse._parallel import Array, global_sum

# For all stored vectors together; the larger counts.
_BYTES_FOR_EACH_UNKNOWN, _BYTES_AT_ANY_SIZE = 2000, 200e6


class Sizes:
    def __init__(self, operators: Operators) -> None:
        self._comm, volumes = operators.comm, operators.A.volumes
        self.unknowns, self.volume = global_sum(self._comm, volumes.size, volumes.sum())
        W = operators.M.W
        self.controlled, self.controls = global_sum(self._comm, W.sum(), W.size)
        # The most that ‖y‖² in Mo, and ‖E p‖² in M, can be for a y or a p with a level of one.
        bounds = operators.Mo.lumped, operators.E.lumped(W)
        self.observed, self.actuated = global_sum(self._comm, *(each.sum() for each in bounds))
        # The bytes that stored vectors may take on all ranks together.
        wanted = max(_BYTES_FOR_EACH_UNKNOWN * self.unknowns, _BYTES_AT_ANY_SIZE)
        self.budget = min(wanted, operators.A.spare_bytes)
        self.shares = volumes / self.volume

    def root_mean_square(self, values: Array) -> float:
        """Over the domain."""
        return math.sqrt(global_sum(self._comm, values @ (self.shares * values))[0])
