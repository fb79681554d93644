"""How well an iterate keeps to the constraints."""

import numpy as np

from dualsparse._discrete.constraints import Box
from dualsparse._discrete.state import ACCURACY
from dualsparse._methods.base import Method, Task
from dualsparse._parallel import Array, global_max, global_sum

_STATE_ERROR = 1e-4  # of tol, as the gap for α = 0 has it to first order, and magnified


def true_state(task: Task, guess: Array, u: Array) -> Array:
    ops, solvers = task.system.operators, task.solvers
    accuracy = min(ACCURACY, _STATE_ERROR * task.tol) / solvers.safety
    floor = accuracy * global_max(ops.comm, np.abs(guess - task.uncontrolled.y))
    defect = task.system.exact_state_defect(guess, ops.M @ u)
    return guess + solvers.state.solve(defect, floor=floor)


def ranges(task: Task, y: Array, u: Array) -> Array:
    """For each constraint, how far the control moves it. No offset of the state enters."""
    constraints = task.system.constraints
    moved = global_max(constraints.comm, np.abs(y - task.uncontrolled.y))
    return np.maximum(constraints.ranges(moved, u), task.least_norm * task.scales.sensitivities)


def violation(task: Task, y: Array, u: Array, of_equalities: bool = True) -> float:
    """The largest, as a share of its range."""
    constraints = task.system.constraints
    if not constraints.exist:
        return 0.0
    counted = of_equalities or constraints.box.lower < constraints.box.upper
    return global_max(constraints.comm, counted * constraints.violations(y, u) / ranges(task, y, u))


def inner_box(task: Task, share: float, y: Array, u: Array) -> Box:
    """The limits, moved inwards by this share of their ranges."""
    box = task.system.constraints.box
    return box.tightened(share * ranges(task, y, u)) if task.system.constraints.exist else box


def certified_residual(task: Task, method: Method) -> float:
    """For α = 0: the gap, the violation or what that may have gained, whichever share is most."""
    constraints, u = task.system.constraints, method.control
    objective, gap = task.certified(method)
    scale = task.objective_scale(objective)
    if not constraints.exist:
        return max(gap / scale, 0.0)
    y, box = true_state(task, method.state, u), constraints.box
    gain = -box.slackness(box.admissible(method.point.nu), constraints.values(y, u)).sum()
    return max(gap / scale, violation(task, y, u), global_sum(constraints.comm, gain)[0] / scale)
