"""The result for a control that is given, and not solved for."""

import math
import time

import numpy as np

from dualsparse._discrete.gaps import DualPoint, gap_rule, objective_scale
from dualsparse._discrete.system import Point, System
from dualsparse._linear.checked import CheckedSolves
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_sum
from dualsparse._records.report import Report
from dualsparse._records.result import Result

_ACCURACY = 1e-10
_SCALES = [2 ** (-k / 2) for k in range(24)]


def evaluated(system: System, solvers: LinearSolvers, u: Array) -> Result:
    """`u` is feasible. The gap rests on its own residual, scaled to give the best bound."""
    began = time.perf_counter()
    ops, cost, solves = system.operators, system.cost, CheckedSolves(solvers)
    Mu, zero, alpha = ops.M @ u, np.zeros_like(system.f), cost.alpha
    y, y_error, _ = solves.state(system.f + ops.E.extend(Mu), zero, _ACCURACY, math.inf)
    observed = ops.Mo @ y
    p, p_error = solves.adjoint(system.g - observed, zero, _ACCURACY, math.inf)
    fit, price = global_sum(ops.comm, y @ (observed / 2 - system.g), cost.value(u, Mu))
    tracking, controlled_p = max(fit + system.c, 0.0), ops.E.restrict(p)

    def gap_at(scale: float, lam: Array) -> float:
        misfit = (1 - scale) * math.sqrt(2 * tracking) + y_error
        dual = DualPoint(misfit, scale * controlled_p, scale * p_error, lam)
        return gap_rule(cost).gap(u, Mu, dual, tracking)

    norm = ops.M.norm(u)
    best_lam = cost.law(1e-8, norm)(controlled_p).lam if cost.has_lambda else cost.lambda_box[0]
    gap = min(
        tracking + price,  # no objective is negative
        gap_at(1.0, best_lam),
        *(gap_at(scale, cost.multipliers(scale * controlled_p, u)[0]) for scale in _SCALES),
    )
    total = tracking + price
    report = Report(
        alpha=alpha,
        discretization=cost.name,
        tol=0.0,
        status="evaluated",
        residual=_residual(gap, alpha, norm, objective_scale(total, system.c, total)),
        objective=total,
        tracking=tracking,
        gap=gap,
        seconds=ops.comm.bcast(time.perf_counter() - began),
        history=(),
        linear_solver=solvers.state.name,
    )
    point = Point(y, p, best_lam, ops.M @ (controlled_p - best_lam - alpha * u))
    return Result(u, cost.sparse(u, None), y, p, point, report)


def _residual(gap: float, alpha: float, norm: float, objective: float) -> float:
    if not alpha:
        return gap / objective
    return math.sqrt(2 * gap / alpha) / norm if norm else math.inf
