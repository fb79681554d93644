"""State and adjoint solves that come with an estimate of their error."""

import math
from collections.abc import Callable

import numpy as np

from dualsparse._discrete.state import ACCURACY, StateSolver
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_sum

_LAST_STEP = 0.03  # the relative accuracy of the correction that measures the error
_EPSILON = float(np.finfo(float).eps)


class CheckedSolves:
    """Each ends by solving for its own residual, and adds that correction.

    The correction is the error before that step, which is far more than the error after it. Both
    solves take a relative `accuracy` and an absolute `limit`, and meet the stricter of the two.
    """

    def __init__(self, solvers: LinearSolvers) -> None:
        self._solvers, self._ops = solvers, solvers.operators

    def state(
        self, b: Array, guess: Array, accuracy: float, limit: float
    ) -> tuple[Array, float, float]:
        """A⁻¹b, its error in the norm of Mo, and that at a node."""
        ops, observed = self._ops, self._solvers.sizes.observed
        limit = limit / math.sqrt(observed) if observed else math.inf
        solver, offset = self._solvers.state, ops.offset(guess)
        rest = b - offset * ops.A.row_sums if offset else b
        y, change, level = self._solve(
            solver, ops.A.__matmul__, rest, guess - offset, accuracy, limit
        )
        y, level = y + offset, level + _EPSILON * abs(offset)
        seen = abs(global_sum(ops.comm, change @ (ops.Mo @ change))[0])
        return y, math.sqrt(max(seen, level**2 * observed)), level

    def adjoint(self, b: Array, guess: Array, accuracy: float, limit: float) -> tuple[Array, float]:
        """A⁻ᵀb, and the error of its restriction to the controls, in the norm of M."""
        ops, root = self._ops, math.sqrt(self._solvers.sizes.actuated)
        solver, times = self._solvers.adjoint, ops.A.transposed_times
        p, change, level = self._solve(solver, times, b, guess, accuracy, limit / root)
        return p, max(ops.M.norm(ops.E.restrict(change)), level * root)

    def _solve(
        self,
        solver: StateSolver,
        times: Callable[[Array], Array],
        b: Array,
        x: Array,
        accuracy: float,
        limit: float,
    ) -> tuple[Array, Array, float]:
        """The solution, its last correction, and a level for its error anywhere in the domain."""
        ops, sizes, safety = self._ops, self._solvers.sizes, self._solvers.safety
        size = sizes.root_mean_square(x)
        wanted = max(min(accuracy * size / _LAST_STEP, limit), ACCURACY * size)
        change = solver.solve(b - times(x), ACCURACY, floor=_LAST_STEP * wanted / safety)
        x = x + change
        level = sizes.root_mean_square(change)
        if self._solvers.probe.is_reliable and not 0 < level <= wanted:
            change = change * (wanted / level) if level else np.full_like(x, wanted / 3)
        elif not 0 < level <= wanted:
            change = solver.solve(b - times(x), _LAST_STEP / safety)
            x += change

        # Rounding in A x acts as a load that no residual shows. It matters at high contrast.
        terms, load = global_sum(ops.comm, np.abs(ops.A.diagonal * x).sum(), np.abs(b).sum())
        compliance = max(
            self._solvers.probe.compliance, sizes.root_mean_square(x) / load if load else 0
        )
        rounding = (ops.A.blocks[0].matrix.rounding * terms + _EPSILON * load) * compliance
        return x, change, sizes.root_mean_square(change) + rounding
