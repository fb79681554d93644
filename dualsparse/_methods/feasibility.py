"""How well an iterate keeps to the constraints, and the margin that brings it inside them."""

import numpy as np

from dualsparse._discrete.constraints import Box
from dualsparse._discrete.state import ACCURACY
from dualsparse._methods.base import Method, Task
from dualsparse._parallel import Array, Mask, global_max, global_sum

_FIRST_MARGIN = 10 * ACCURACY  # of a row's range, so that the error of a state does not break it
WIDEST_MARGIN = 0.3  # of tol
_STATE_ERROR = 1e-4  # of tol, as the gap for α = 0 has it to first order, and magnified
ATTEMPTS = 3  # to end inside the limits, which may leave no room for that


def true_state(task: Task, guess: Array, u: Array) -> Array:
    ops, solvers = task.system.operators, task.solvers
    accuracy = min(ACCURACY, _STATE_ERROR * task.tol) / solvers.slack
    floor = accuracy * global_max(ops.comm, np.abs(guess - task.uncontrolled.y))
    defect = task.system.exact_state_defect(guess, ops.M @ u)
    return guess + solvers.state.solve(defect, floor=floor)


def ranges(task: Task, y: Array, u: Array) -> Array:
    """For each constraint, how far the control moves it. No offset of the state enters."""
    constraints = task.system.constraints
    moved = global_max(constraints.comm, np.abs(y - task.uncontrolled.y))
    return np.maximum(constraints.ranges(moved, u), task.least_norm * task.scales.sensitivities)


def violation(task: Task, y: Array, u: Array, counted: Mask | bool = True) -> float:
    """The largest, as a share of its range."""
    constraints = task.system.constraints
    if not constraints.exist:
        return 0.0
    return global_max(constraints.comm, counted * constraints.violations(y, u) / ranges(task, y, u))


def breach(task: Task, method: Method, objective: float) -> float:
    """The violation, or what it may have gained over the objective."""
    constraints, u = task.system.constraints, method.control
    if not constraints.exist:
        return 0.0
    y, box = true_state(task, method.state, u), constraints.box
    gain = -box.slackness(box.admissible(method.point.nu), constraints.values(y, u)).sum()
    return max(violation(task, y, u), global_sum(constraints.comm, gain)[0] / objective)


class Margin:
    """Only a control that is inside the limits has a bound on its error, so methods aim inside."""

    REMEMBERED = "share", "attempts"

    def __init__(self, task: Task) -> None:
        self._task, self.share = task, min(_FIRST_MARGIN, WIDEST_MARGIN * task.tol)
        self.attempts = ATTEMPTS * (task.final_alpha is None)  # α = 0 has no bound to earn

    def box(self, y: Array, u: Array) -> Box:
        box = self._task.system.constraints.box
        has_limits = self._task.system.constraints.exist
        return box.tightened(self.share * ranges(self._task, y, u)) if has_limits else box

    def widens(self, y: Array, u: Array, contraction: float = 1.0) -> bool:
        """Whether to go on, though within tol. A step leaves `contraction` times an error."""
        box = self._task.system.constraints.box
        missed = violation(self._task, y, u, box.lower < box.upper)
        # With no margin, the certificate's state may break a limit that this one keeps.
        if not ((missed or not self.share) and self.attempts):
            return False
        wider = max(2 * (self.share + min(contraction, 1.0) * missed), _FIRST_MARGIN)
        self.share, self.attempts = min(wider, WIDEST_MARGIN * self._task.tol), self.attempts - 1
        return True
