"""The state, adjoint, objective and duality gap of a feasible control."""

import math
from dataclasses import dataclass

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._linear.checked import CheckedSolves
from dualsparse._linear.elliptic import ACCURACY
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_sum
from dualsparse._profiling import event

_FIELD_ORDER = 1.5  # the state and the adjoint are solved to this power of tol
_BOUND_ERROR = 0.5  # what a solve's error may add to the bound, as a share of tol
_TIGHT = 10.0  # a bound within this many times tol is not worth another solve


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
    aim, accuracy = tol * ops.M.norm(u), max(min(tol, 0.01) ** _FIELD_ORDER, ACCURACY)
    load = system.f + ops.E.extend(Mu)
    y, y_error = solves.state(load, state, accuracy, _BOUND_ERROR * aim * math.sqrt(alpha))

    def gap_at(misfit: float, p: Array, p_error: float) -> float:
        """For a dual state at this distance from y, and its adjoint."""
        controlled_p = ops.E.restrict(p)
        lam = cost.lambda_for(controlled_p, u, near.lam, ops.E.restrict(near.p))
        # The root of the cost's gap moves by no more than p does.
        root = math.sqrt(2 * alpha * cost.gap(u, Mu, controlled_p, lam)) + p_error
        return (misfit + y_error) ** 2 / 2 + root**2 / (2 * alpha)

    observed, apart = ops.Mo @ y, y - near.y
    misfit = math.sqrt(abs(global_sum(ops.comm, apart @ (ops.Mo @ apart))[0]))
    limit = _BOUND_ERROR * aim * alpha
    if math.sqrt(solvers.gain) * misfit > _TIGHT * aim * alpha:
        # The control's own adjoint magnifies that misfit by √gain/α. The iterate's does not.
        p, error = solves.adjoint(system.g - ops.Mo @ near.y, near.p, 1.0, limit)
        gap = gap_at(misfit, p, error)
        floor = accuracy * solvers.sizes.root_mean_square(p) / solvers.slack
        p = p + solvers.adjoint.solve(system.adjoint_defect(y, p), floor=floor)
    else:
        p, error = solves.adjoint(system.g - observed, near.p, accuracy, limit)
        gap = gap_at(0.0, p, error)

    # The last term takes out the first-order effect of the error in y.
    local_fit = y @ (observed / 2 - system.g) - p @ (load - ops.A @ y)
    fit, price = global_sum(ops.comm, local_fit, cost.value(u, Mu))
    tracking = max(fit + system.c, 0.0)
    return Certificate(u, y, p, tracking, tracking + price, gap)


def certify_zero(system: System, optimum: Point) -> Certificate:
    """For a control of zero that satisfies the optimality conditions."""
    ops, y = system.operators, optimum.y
    tracking = max(global_sum(ops.comm, y @ (ops.Mo @ y / 2 - system.g))[0] + system.c, 0.0)
    return Certificate(np.zeros_like(ops.M.W), y, optimum.p, tracking, tracking, 0.0)
