"""The sizes of the domain and its regions, which turn levels of error into norms."""

import math

from dualsparse._discrete.system import Operators
from dualsparse._parallel import Array, global_sum


class Sizes:
    def __init__(self, operators: Operators) -> None:
        self._comm, volumes = operators.comm, operators.A.volumes
        parts = volumes.size, volumes.sum(), operators.Mo.weights.sum(), operators.M.W.sum()
        self.unknowns, self.volume, self.observed, self.controlled = global_sum(self._comm, *parts)
        self.shares = volumes / self.volume

    def root_mean_square(self, values: Array) -> float:
        """Over the domain."""
        return math.sqrt(global_sum(self._comm, values @ (self.shares * values))[0])
