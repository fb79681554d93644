"""The state, adjoint, objective and duality gap of a feasible control."""

import math
from dataclasses import dataclass

import numpy as np

from dualsparse._linear.elliptic import ACCURACY
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_sum
from dualsparse._profiling import event
from dualsparse._system import Point, System, clip

_SOLVE_ERROR = 1e-3  # the share of tol that the last two solves may add to the bound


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
    system: System, solvers: LinearSolvers, u: Array, near: Point, tol: float
) -> Certificate:
    """Any `near` gives a valid gap; the closer to the dual solution, the smaller it is."""
    ops, alpha = system.operators, system.alpha
    accuracy = max(_SOLVE_ERROR * tol * alpha / (alpha + solvers.gain), ACCURACY)
    Mu = ops.M @ u
    y = solvers.state.solve(system.f + ops.extend(Mu), near.y, accuracy)
    observed = ops.Mo @ y
    p = solvers.adjoint.solve(system.g - observed, near.p, accuracy)

    lowest, highest = system.lambda_box
    inside = (lowest < near.lam) & (near.lam < highest)
    lam = clip(near.lam + inside * ops.restrict(p - near.p), lowest, highest)
    controlled_p = ops.restrict(p)
    moments = ops.M @ (controlled_p - lam - alpha * u)
    # The Mμ that makes the gap least, with γW⁻¹ for M⁻¹. It is a subgradient at `nearest`.
    weights = ops.W * (alpha / ops.gamma)
    trial = u + moments / weights
    nearest = system.prox(trial, step=ops.gamma)
    m = weights * (trial - nearest)

    slackness = m * (nearest - u)
    if system.is_dual:
        local_l1 = system.beta @ np.abs(Mu)
        slackness += system.beta * np.abs(Mu) - lam * Mu
    else:
        local_l1 = system.beta @ np.abs(ops.W * u)
        slackness += system.beta * ops.W * (np.abs(u) - np.abs(nearest))
    defect, slack, y_square, p_square, u_square, fit, l1_term = global_sum(
        ops.comm,
        (moments - m) @ ((moments - m) / ops.W),
        np.maximum(slackness, 0).sum(),
        y @ observed,
        controlled_p @ (ops.W * controlled_p),
        u @ Mu,
        system.g @ y,
        local_l1,
    )
    # An error in p moves the optimum by at most its size over α.
    p_error = 2 * accuracy * solvers.slack * math.sqrt(p_square + solvers.gain * abs(y_square))
    gap = (math.sqrt(ops.gamma * defect + 2 * alpha * slack) + p_error) ** 2 / (2 * alpha)
    tracking = max(y_square / 2 - fit + system.c, 0.0)
    return Certificate(u, y, p, tracking, tracking + alpha * u_square / 2 + l1_term, gap)


def certify_zero(system: System, optimum: Point) -> Certificate:
    """For a control of zero that satisfies the optimality conditions."""
    ops, y = system.operators, optimum.y
    tracking = max(global_sum(ops.comm, y @ (ops.Mo @ y / 2 - system.g))[0] + system.c, 0.0)
    return Certificate(np.zeros_like(ops.W), y, optimum.p, tracking, tracking, 0.0)
