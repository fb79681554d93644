"""The state, adjoint, objective and duality gap of a feasible control."""

import math
from dataclasses import dataclass

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._linear.checked import CheckedSolves
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_sum
from dualsparse._profiling import event

_FIELD_ERROR = 1e-3  # allowed in the state and the adjoint, as a share of tol
_BOUND_ERROR = 0.01  # the share of tol that a solve's error may add to the bound
_TIGHT = 3.0  # a bound within this many times tol is not worth another solve


@dataclass(frozen=True)
class Certificate:
    u: Array
    y: Array
    p: Array
    tracking: float
    objective: float
    gap: float


@event("Certificate")
def certify(
    system: System, solvers: LinearSolvers, u: Array, state: Array, near: Point, tol: float
) -> Certificate:
    """`state` is a guess. Any `near` gives a valid gap; the better it is, the smaller the gap."""
    ops, cost, solves = system.operators, system.cost, CheckedSolves(solvers)
    u = cost.polished(u, near.lam)
    Mu, alpha = ops.M @ u, cost.alpha
    aim = tol * ops.M.norm(u)
    accuracy = _FIELD_ERROR * tol * math.sqrt(alpha / (alpha + solvers.gain))
    load = system.f + ops.E.extend(Mu)
    y, y_error = solves.state(load, state, accuracy, _BOUND_ERROR * aim * math.sqrt(alpha))
    observed = ops.Mo @ y

    def gap_at(misfit: float, p: Array, p_error: float) -> float:
        """For a dual state at this distance from y, and its adjoint."""
        controlled_p = ops.E.restrict(p)
        lam = cost.lambda_for(controlled_p, u, near.lam, ops.E.restrict(near.p))
        # The root of the cost's gap moves by no more than p does.
        root = math.sqrt(2 * alpha * cost.gap(u, Mu, controlled_p, lam)) + p_error
        return (misfit + y_error) ** 2 / 2 + root**2 / (2 * alpha)

    p, p_error = solves.adjoint(system.g - observed, near.p, accuracy)
    gap = gap_at(0.0, p, p_error)
    if gap > alpha / 2 * (_TIGHT * aim) ** 2:
        # The control's own adjoint magnifies its error by up to gain/α. The iterate's does not.
        load, apart = system.g - ops.Mo @ near.y, y - near.y
        misfit = math.sqrt(abs(global_sum(ops.comm, apart @ (ops.Mo @ apart))[0]))
        if misfit**2 / 2 < gap:
            gap = min(gap, gap_at(misfit, *solves.adjoint(load, near.p, 1.0, aim * alpha / 10)))

    fit, price = global_sum(ops.comm, y @ (observed / 2 - system.g), cost.value(u, Mu))
    tracking = max(fit + system.c, 0.0)
    return Certificate(u, y, p, tracking, tracking + price, gap)


def certify_zero(system: System, optimum: Point) -> Certificate:
    """For a control of zero that satisfies the optimality conditions."""
    ops, y = system.operators, optimum.y
    tracking = max(global_sum(ops.comm, y @ (ops.Mo @ y / 2 - system.g))[0] + system.c, 0.0)
    return Certificate(np.zeros_like(ops.M.W), y, optimum.p, tracking, tracking, 0.0)
