"""The sizes of the domain and its regions, which turn levels of error into norms."""

import math

from dualsparse._discrete.system import Operators
from dualsparse._parallel import Array, global_sum

_BYTES_FOR_EACH_UNKNOWN, _BYTES_AT_ANY_SIZE = 1000, 100e6


class Sizes:
    def __init__(self, operators: Operators) -> None:
        self._comm, volumes = operators.comm, operators.A.volumes
        parts = volumes.size, volumes.sum(), operators.Mo.weights.sum(), operators.M.W.sum()
        self.unknowns, self.volume, self.observed, self.controlled, self.controls = global_sum(
            self._comm, *parts, operators.M.W.size
        )
        # The bytes that stored vectors may take on all ranks together.
        wanted = max(_BYTES_FOR_EACH_UNKNOWN * self.unknowns, _BYTES_AT_ANY_SIZE)
        self.budget = min(wanted, operators.A.spare_bytes)
        self.shares = volumes / self.volume

    def root_mean_square(self, values: Array) -> float:
        """Over the domain."""
        return math.sqrt(global_sum(self._comm, values @ (self.shares * values))[0])
