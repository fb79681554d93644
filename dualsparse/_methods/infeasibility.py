"""A proof that no control meets the state's limits.

If there is none, the multiplier grows along a ray: a set of weights for which the weighted sum of
the excesses is positive for every control (Farkas' lemma). One adjoint solve checks such weights.
"""

import math

import numpy as np

from dualsparse._errors import InputError
from dualsparse._methods.base import Task
from dualsparse._methods.springs import Iterate
from dualsparse._parallel import Array, global_max, global_sum

# No computed ray is quite deaf to a control that has no bound. So that gets a multiple of the total
# that it has, or that would make a state of the present size. The multiple falls as steps go by.
_FIRST_MULTIPLE, _LAST_MULTIPLE = 1e6, 1e3
_FREE_STEPS, _STEPS_A_DIGIT = 20, 8
_DOUBT = 1e-9  # of the solves, as a share of the state's size


def refuse_if_proven(task: Task, old: Iterate, new: Iterate, steps: int) -> None:
    """Raise `InputError` if the change in the multiplier is such a ray."""
    system, solvers, limits = task.system, task.solvers, task.system.limits
    ops, ray = system.operators, limits.admissible(new.nu - old.nu)
    W, size = ops.M.W, max(limits.size(new.y), limits.violation(new.y))
    weight, total = global_sum(ops.comm, np.abs(ray).sum(), W @ np.abs(new.response.u))
    multiple = _FIRST_MULTIPLE * 0.1 ** (max(steps - _FREE_STEPS, 0) / _STEPS_A_DIGIT)
    most = max(multiple, _LAST_MULTIPLE) * max(total, size / solvers.probe.compliance)
    # The change in p is nearly the ray's adjoint, and tells for nothing whether to go on.
    if not weight or _least_excess(task, new, ray, old.p - new.p, 0.0) <= 0:
        return
    adjoint = solvers.adjoint.solve(ray)
    y = new.y + solvers.state.solve(system.state_defect(new.y, new.response.Mu))
    exact = Iterate(y, new.p, new.nu, new.response)
    shortfall = _least_excess(task, exact, ray, adjoint, most) / weight
    if shortfall > _DOUBT * size:
        is_open = global_sum(ops.comm, np.isinf(system.cost.upper - system.cost.lower).sum())[0]
        each = f"each with a total below {most:.0e}" if is_open else "each"
        raise InputError(
            f"no control can meet state_bounds: {each} breaks them by at least "
            f"{shortfall:.2g} somewhere. {_worst_place(task, y, ray)}. Relax state_bounds there, "
            "or widen the control's bounds or its region"
        )


def _least_excess(task: Task, at: Iterate, ray: Array, adjoint: Array, most: float) -> float:
    """Over all controls that differ from this one by a total of `most` where they have no bound."""
    system, u = task.system, at.response.u
    ops, cost = system.operators, system.cost
    slope = ops.E.restrict(adjoint)
    way = np.where(slope > 0, cost.lower, cost.upper) - u
    is_open = np.isinf(way)
    gain = (ops.M.W * slope) @ np.where(is_open, 0.0, way)
    least = global_sum(ops.comm, gain - system.limits.slackness(ray, at.y).sum())[0]
    return least - most * global_max(ops.comm, np.abs(slope[is_open]))


def _worst_place(task: Task, y: Array, ray: Array) -> str:
    limits = task.system.limits
    misses, worst = limits.excess(y) * np.sign(ray), (-math.inf, "")
    if misses.size:
        i = int(misses.argmax())
        name, limit = ("ceiling", limits.ceiling[i]) if ray[i] > 0 else ("floor", limits.floor[i])
        place = limits.place(i)
        worst = (
            misses[i],
            f"The last try had {y[i]:.6g} at {place}, where the {name} is {limit:.6g}",
        )
    return max(limits.comm.allgather(worst))[1]
