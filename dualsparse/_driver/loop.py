"""The loop that every method runs in, and its stopping rules."""

import math
from collections.abc import Callable

from dualsparse._methods.base import Method
from dualsparse._profiling import event

_NEAR_ROUNDING = 1e-5  # above this residual, a method gets much longer to make progress


def iterate(
    method: Method, tol: float, max_iterations: int, after_step: Callable[[], str | None]
) -> str:
    """Step until the residual reaches `tol`, or `after_step` gives a reason to stop.

    Returns the status, or "lost" if the method stalls too early for rounding to be the cause.
    """
    best, best_step = math.inf, 0
    for step in range(max_iterations):
        if method.residual <= tol:
            break
        if method.residual < best:
            best, best_step = method.residual, step
        elif step - best_step > method.patience * (1 if best < _NEAR_ROUNDING else 20):
            return "stalled" if best < _NEAR_ROUNDING else "lost"
        with event("Iteration"):
            method.step()
        if (stop := after_step()) and method.residual > tol:
            return stop
    return "converged" if method.residual <= tol else "max_iterations"
