"""The state, adjoint, objective and duality gap of a feasible control."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dualsparse._discrete.gaps import DualPoint, gap_rule, objective_scale
from dualsparse._discrete.state import ACCURACY
from dualsparse._discrete.system import Point, System
from dualsparse._linear.checked import CheckedSolves
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.base import Method
from dualsparse._parallel import Array, global_sum
from dualsparse._profiling import event

_FIELD_ORDER = 1.5  # the state and the adjoint are solved to this power of tol
_TOLERABLE = 20  # an adjoint within this many times its allowed error is not worth another solve


@dataclass(frozen=True)
class Certificate:
    u: Array
    y: Array
    p: Array
    tracking: float
    objective: float
    gap: float


class Certifier:
    """Certifies a method's iterates, and none twice."""

    def __init__(self, system: System, solvers: LinearSolvers, tol: float) -> None:
        self._system, self._solvers, self._tol = system, solvers, tol
        self._latest: tuple[Array, Certificate] | None = None

    def __call__(self, method: Method) -> Certificate:
        if self._latest is None or self._latest[0] is not method.state:
            iterate = method.control, method.state, method.point
            self._latest = method.state, certify(self._system, self._solvers, *iterate, self._tol)
        return self._latest[1]

    def objective_and_gap(self, method: Method) -> tuple[float, float]:
        certificate = self(method)
        return certificate.objective, certificate.gap


@event("Certificate")
def certify(
    system: System, solvers: LinearSolvers, u: Array, state: Array, near: Point, tol: float
) -> Certificate:
    """`state` is a guess. Any `near` gives a valid gap; the better it is, the smaller the gap."""
    ops, cost, solves = system.operators, system.cost, CheckedSolves(solvers)
    u, rule = cost.polished(u, near.lam), gap_rule(cost)
    Mu, accuracy = ops.M @ u, max(min(tol, 0.01) ** _FIELD_ORDER, ACCURACY)
    constraints = system.constraints
    if constraints.exist:  # these hold to a share of the state's range, whatever its offset
        accuracy = ACCURACY
    fit, price = global_sum(ops.comm, state @ (ops.Mo @ state / 2 - system.g), cost.value(u, Mu))
    idle = system.tracking(solvers.uncontrolled(system, rough=True).y)
    scale = objective_scale(fit + system.c + price, system.c, idle)
    y_limit, p_limit = rule.allowed_errors(u, tol, scale)

    load = system.f + ops.E.extend(Mu)
    y, y_error, y_level = solves.state(load, state, accuracy, y_limit)
    nu = constraints.box.admissible(near.nu)
    loaded = replace(system, g=system.g - constraints.load(nu))
    observed, apart = ops.Mo @ y, y - near.y
    misfit = math.sqrt(abs(global_sum(ops.comm, apart @ (ops.Mo @ apart))[0]))
    # The control's own adjoint magnifies that misfit by √gain/α. The iterate's does not.
    if (shift := math.sqrt(solvers.gain) * misfit) <= _TOLERABLE * p_limit:
        p, p_error = solves.adjoint(loaded.g - observed, near.p, accuracy, p_limit)
        shift = ops.M.norm(ops.E.restrict(p - near.p))  # a resonance has more than that gain
    if shift > _TOLERABLE * p_limit:
        dual_p, p_error = solves.adjoint(loaded.g - ops.Mo @ near.y, near.p, 1.0, p_limit)
        floor = accuracy * solvers.sizes.root_mean_square(dual_p) / solvers.safety
        p = dual_p + solvers.adjoint.solve(loaded.adjoint_defect(y, dual_p), floor=floor)
    else:
        dual_p, misfit = p, 0.0

    # This takes out the first-order effect of the error in y, unless p is that of ν as well.
    effect = 0.0 if constraints.exist else p @ (load - ops.load_of(y))
    fit = global_sum(ops.comm, y @ (observed / 2 - system.g) - effect)[0]
    tracking, dual_p = max(fit + system.c, 0.0), ops.E.restrict(dual_p)
    lam = cost.lambda_for(dual_p, u, near.lam, ops.E.restrict(near.p))
    net_p = constraints.net_adjoint(cost, dual_p, nu)
    gap = rule.gap(u, Mu, DualPoint(misfit + y_error, net_p, p_error, lam), tracking)
    gap += constraints.gap(cost, y, u, dual_p, nu, y_level)
    if constraints.exist:  # multipliers can be far off on the way, and no objective is negative
        gap = min(gap, tracking + price)
    return Certificate(u, y, p, tracking, tracking + price, gap)


def certify_zero(system: System, optimum: Point) -> Certificate:
    """For a control of zero that satisfies the optimality conditions."""
    ops, y, tracking = system.operators, optimum.y, system.tracking(optimum.y)
    return Certificate(np.zeros_like(ops.M.W), y, optimum.p, tracking, tracking, 0.0)
