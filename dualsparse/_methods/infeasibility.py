"""A proof that no control meets the constraints.

If there is none, the multiplier grows along a ray: a set of weights for which the weighted sum of
the excesses is positive for every control (Farkas' lemma). One adjoint solve checks such weights.
"""

import math
from dataclasses import replace

import numpy as np

from dualsparse._discrete.constraints import RAMP
from dualsparse._discrete.costs.base import Cost
from dualsparse._errors import InfeasibleError
from dualsparse._methods.base import Task
from dualsparse._methods.feasibility import true_state
from dualsparse._parallel import Array, global_max, global_sum

# Rounding leaves a ray some effect on a control that has no bound. So the proof covers those of up
# to this many times the total that the last try has, or that the limits seemed to need.
_MULTIPLE = 1e4
_SOLVE_ERROR = 1e-9  # as a share of the state's size


class ProvenInfeasibleError(InfeasibleError):
    """`conflict` names the limits, without the advice, which holds only for a linear state."""

    def __init__(self, message: str, conflict: str = "") -> None:
        super().__init__(message)
        self.conflict = conflict


def refuse_if_proven(task: Task, y: Array, u: Array, ray: Array, guess: Array) -> None:
    """Raise if this is such a ray.

    `guess` is about what it takes from p on the controls, which tells for nothing whether to try.
    """
    constraints, cost = task.system.constraints, task.system.cost
    ray = constraints.box.admissible(ray)
    if _least_excess(task, cost, y, u, ray, guess, 0.0) <= 0:
        return
    y, total = true_state(task, y, u), global_sum(constraints.comm, cost.M.W @ np.abs(u))[0]
    most = _MULTIPLE * max(total, task.scales.total)
    size = global_max(constraints.comm, np.abs(y), constraints.state_bounds.given_size)

    def shortfall(ray: Array, cost: Cost = cost) -> float:
        """Per unit of the ray, or zero if it proves nothing."""
        adjoint = task.system.operators.E.restrict(
            task.solvers.adjoint.solve(constraints.load(ray))
        )
        least = _least_excess(task, cost, y, u, ray, adjoint, most)
        sums = np.abs(ray) @ constraints.ranges(size, u), np.abs(ray).sum()
        error, weight = global_sum(constraints.comm, *sums)
        return least / weight if least > _SOLVE_ERROR * error else 0.0

    if not (least := shortfall(ray)):
        return
    of_state, eta = constraints.split(ray)
    members = constraints.by_name(np.arange(eta.size, dtype=float))
    parts = {"state_bounds": constraints.joined(of_state, 0 * eta)}
    for name, rows in members.items():
        own = constraints.joined(0 * of_state, eta * np.isin(np.arange(eta.size), rows))
        parts["the ramp" if name == RAMP else f"the constraint {name!r}"] = own
    for name in list(parts)[::-1]:
        if without := shortfall(ray - parts[name]):
            least, ray = without, ray - parts.pop(name)

    far = np.full_like(u, math.inf)
    unbounded = replace(cost, lower=-far, upper=far)
    is_open = global_sum(constraints.comm, np.isinf(cost.upper - cost.lower).sum())[0]
    each = f"each with a total below {most:.0e}" if is_open else "each"
    first, *others = parts
    names = f"{first} together with {' and '.join(others)}" if others else first
    conflict = f"no control can meet {names}"
    raise ProvenInfeasibleError(
        f"{conflict}: {each} breaks "
        + (f"that by at least {least:.2g}. " if len(parts) == 1 else "one of these. ")
        + (_worst_place(task, y, ray) if "state_bounds" in parts else "")
        + ("Relax that" if len(parts) == 1 else "Relax one of them")
        + ", or widen the control's "
        + ("region" if shortfall(ray, unbounded) else "bounds or region"),
        conflict,
    )


def _least_excess(
    task: Task, cost: Cost, y: Array, u: Array, ray: Array, adjoint: Array, most: float
) -> float:
    """Over all controls that differ from this one by a total of `most` where they have no bound."""
    constraints, W = task.system.constraints, cost.M.W
    linear, absolute = constraints.prices(ray, W)
    slope, gain = adjoint + linear, np.zeros_like(u)
    for end in (cost.lower, cost.upper, np.clip(0, cost.lower, cost.upper)):
        other = np.where(np.isfinite(end), end, u)
        gain = np.minimum(gain, slope * (other - u) + absolute * (np.abs(other) - np.abs(u)))
    falls = np.where(slope > 0, np.isinf(cost.lower), np.isinf(cost.upper))
    slackness = constraints.box.slackness(ray, constraints.values(y, u))
    least = global_sum(constraints.comm, W @ gain - slackness.sum())[0]
    return least - most * global_max(constraints.comm, (np.abs(slope) - absolute)[falls])


def _worst_place(task: Task, y: Array, ray: Array) -> str:
    bounds, worst = task.system.constraints.state_bounds, (-math.inf, "")
    if (claimed := np.flatnonzero(ray[: y.size])).size:
        misses = (bounds.excess(y) * np.sign(ray[: y.size]))[claimed]
        i = int(claimed[misses.argmax()])
        name, limit = ("ceiling", bounds.upper[i]) if ray[i] > 0 else ("floor", bounds.lower[i])
        place = f"{y[i]:.6g} at {bounds.place(i)}, where the {name} is {limit:.6g}"
        worst = misses.max(), f"The last try had {place}. "
    return max(task.system.constraints.comm.allgather(worst))[1]
