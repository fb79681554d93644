"""The loop that every method runs in, and its stopping rules."""

import math
from collections.abc import Callable

from dualsparse._methods.base import Method
from dualsparse._profiling import event

_NEAR_ROUNDING = 1e-5  # above this residual, a method gets much longer to make progress


class Stagnation:
    """Show it the residual before each step."""

    def __init__(self) -> None:
        self._best, self._steps = math.inf, 0

    def verdict(self, residual: float, patience: float) -> str | None:
        """ "stalled", or "lost" if it is too early for rounding to be the cause."""
        self._steps += 1
        if residual < self._best:
            self._best, self._steps = residual, 0
        elif self._steps > patience * (1 if self._best < _NEAR_ROUNDING else 20):
            return "stalled" if self._best < _NEAR_ROUNDING else "lost"
        return None


def iterate(
    method: Method, tol: float, max_iterations: int, after_step: Callable[[], str | None]
) -> str:
    """Step until the residual reaches `tol`, or `after_step` gives a reason to stop.

    Returns the status, or a verdict of `Stagnation`.
    """
    stagnation = Stagnation()
    for _ in range(max_iterations):
        if method.residual <= tol:
            break
        if verdict := stagnation.verdict(method.residual, method.patience):
            return verdict
        with event("Iteration"):
            method.step()
        if (stop := after_step()) and method.residual > tol:
            return stop
    return "converged" if method.residual <= tol else "max_iterations"
