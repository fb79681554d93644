"""Solves that are only as accurate as asked, where it counts: on what is observed or controlled."""

import math
from collections.abc import Callable, Iterator

from dualsparse._discrete.state import Loads, StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._linear.sizes import Sizes
from dualsparse._parallel import Array, global_sum


class RoughSolves:
    def __init__(
        self, ops: Operators, sizes: Sizes, state: StateSolver, adjoint: StateSolver, safety: float
    ) -> None:
        """`safety` is the factor by which a solver may understate its error."""

        def observed(y: Array) -> float:
            return float(y @ (ops.Mo @ y))

        def controlled(p: Array) -> float:
            p = ops.E.restrict(p)
            return float(p @ (ops.M.W * p))

        # Each takes a load, and the error that is allowed in the norm of Mo, or of M.
        self.state = _Focused(ops, sizes, state, safety, observed, sizes.observed)
        self.adjoint = _Focused(ops, sizes, adjoint, safety, controlled, sizes.actuated)


class _Focused:
    """A solver knows only the RMS of its error over all nodes.

    Where solutions gather in the region that counts, as in an insulator, their errors do too.
    """

    def __init__(
        self,
        ops: Operators,
        sizes: Sizes,
        solver: StateSolver,
        safety: float,
        local_square: Callable[[Array], float],
        region: float,
    ) -> None:
        self._comm, self._unknowns, self._solver = ops.comm, sizes.unknowns, solver
        self._slack, self._local_square = safety, local_square
        self._even = self._norm_per_level = math.sqrt(region or sizes.volume)

    def __call__(self, b: Array, error: float) -> Array:
        return self._noted(self._solver.solve(b, floor=self._floor(error)))

    def each(self, loads: Loads, numbers: range, error: float) -> Iterator[Array]:
        return map(self._noted, self._solver.solve_each(loads, numbers, floor=self._floor(error)))

    def _floor(self, error: float) -> float:
        return error / (self._slack * self._norm_per_level)

    def _noted(self, x: Array) -> Array:
        counted, everywhere = global_sum(self._comm, self._local_square(x), x @ x)
        if everywhere:
            seen = math.sqrt(abs(counted) * self._unknowns / everywhere)
            self._norm_per_level = max(self._even, seen)
        return x
