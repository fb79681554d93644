"""Semismooth Newton steps over the active sets of the control and of the constraints at once.

They solve one subproblem of an augmented Lagrangian: the optimality system with the multiplier

    ν(c) = k · excess(c + ν₀/k),

for the constraints' values c, a held ν₀ and a penalty k on each.
"""

import math
from dataclasses import dataclass

import numpy as np

from dualsparse._discrete.constraints import Box, signs
from dualsparse._discrete.costs.base import Cost, Response
from dualsparse._linear.border import Border
from dualsparse._methods.base import Task
from dualsparse._methods.line_search import line_search
from dualsparse._parallel import Array, global_sum

# The error allowed in a direction, as a share of its energy norm, by dimension. In 2D a further
# step costs a patch's factorization, and so more than the iterations that it would save.
_FORCING = {2: 0.01, 3: 0.1}
_TIGHTEST = 1e-10
_TRUST = 0.3  # in the last subproblem's state; with more, a first step lets go of too many nodes
_WILD = 2  # a mismatch of this many times the distance is the linear solver's fault
# Coupled iterations after which the preconditioner becomes thorough, and after which a
# factorization is cheaper, by dimension.
_SLOW, _TOO_SLOW = {2: 15, 3: 25}, {2: 50, 3: 400}


@dataclass(frozen=True)
class Iterate:
    y: Array
    p: Array
    nu: Array  # that p and the control have, which is ν(c) only at the solution
    response: Response


@dataclass(frozen=True)
class Subproblem:
    box: Box
    origin: Iterate  # with ν₀
    penalty: Array  # positive, also where there is no limit
    cost: Cost  # it may have a proximal term about the origin

    def multiplier(self, values: Array, trust: float = 1.0) -> tuple[Array, Array]:
        """ν(c) and its slope. With less `trust`, ν₀ has more say in which limits are active."""
        box = self.box
        held = box.admissible(self.origin.nu) / self.penalty
        side = box.excess(values + held / trust)
        slope = self.penalty * ((side != 0) | (box.lower == box.upper))
        limit = np.where(slope > 0, np.where(side > 0, box.upper, box.lower), values)
        return slope * (values - limit + held), slope


@dataclass(frozen=True)
class Step:
    """Its measures are in the units of the control's L² norm."""

    iterate: Iterate
    length: float  # as a share of the Newton direction
    mismatch: float  # with the linearization, which measures the subproblem's error
    distance: float  # from the origin
    control_distance: float


def respond(task: Task, cost: Cost, p: Array, nu: Array) -> Response:
    p = task.system.operators.E.restrict(p)
    return task.system.constraints.priced(cost, p, nu).law(task.tol, task.least_norm)(p)


class PenalisedNewton:
    REMEMBERED = "_forcing", "_care", "_thorough", "_factorizes", "_fewest"

    def __init__(self, task: Task) -> None:
        self._task, self._care = task, 1.0
        self._forcing = self._loosest = _FORCING[task.system.operators.A.dimension]
        self._thorough, self._factorizes, self._fewest = False, False, math.inf
        self.linear_iterations = 0

    def step(self, sub: Subproblem, old: Iterate, is_first: bool, tolerance: float) -> Step:
        """A linear solve need not bring its error below `tolerance`."""
        task, start, alpha = self._task, old.response, sub.cost.alpha
        ops, constraints = task.system.operators, task.system.constraints
        values = constraints.values(old.y, start.u)
        nu, slope = sub.multiplier(values, _TRUST if is_first else 1.0)
        reduction = max(self._forcing / self._care / (1 if is_first else 3), _TIGHTEST)
        accuracy = (tolerance, reduction) if task.inexact else (0.0, _TIGHTEST)
        dy, dp, dnu, net_dp, dvalues = self._direction(sub, old, nu, slope, accuracy)

        W, dMu = ops.M.W, start.curvature.times(net_dp, _TIGHTEST) / alpha
        smooth, expected, whole, control = global_sum(
            ops.comm,
            abs(dy @ (ops.Mo @ dy)) + dnu @ (dnu / sub.penalty),
            net_dp @ dMu,
            net_dp @ (W * net_dp) / alpha,
            alpha * (start.u @ start.Mu),
        )
        if smooth + whole > 0:
            # The solver measures against all of the step, most of which may leave u as it is.
            energy = min(max(smooth + expected, 0.0), control or math.inf)
            self._forcing = self._loosest * math.sqrt(energy / (smooth + whole))
        linear, absolute = constraints.prices(dnu, W)
        linear = ops.E.restrict(dp) - linear

        def trial(t: float) -> tuple[float, Response]:
            """The slope of the dual functional, with the constraints' active set held."""
            new = respond(task, sub.cost, old.p + t * dp, old.nu + t * dnu)
            actual = linear @ (new.Mu - start.Mu) - absolute @ (np.abs(new.Mu) - np.abs(start.Mu))
            return global_sum(ops.comm, actual)[0] - expected - (1 - t) * smooth, new

        t, response = line_search(trial, descent=smooth + expected)
        new = Iterate(old.y + t * dy, old.p + t * dp, old.nu + t * dnu, response)
        weights = 1 / (alpha * sub.penalty)
        miss, u_way, nu_way = global_sum(
            ops.comm,
            W @ (response.u - start.u - dMu / W) ** 2
            + weights @ (new.nu - sub.multiplier(values + t * dvalues)[0]) ** 2,
            W @ (response.u - sub.origin.response.u) ** 2,
            weights @ (new.nu - sub.origin.nu) ** 2,
        )
        miss += (1 - t) ** 2 * smooth / alpha
        if miss > _WILD**2 * (u_way + nu_way):
            self._care *= 5  # it divides the error that is allowed in a direction
        return Step(new, t, math.sqrt(miss), math.sqrt(u_way + nu_way), math.sqrt(u_way))

    def _direction(
        self, sub: Subproblem, old: Iterate, nu: Array, slope: Array, accuracy: tuple[float, float]
    ) -> tuple[Array, ...]:
        """The changes in y, p and ν; in what the cost sees of p; and in the constraints' values."""
        task, curvature, alpha = self._task, old.response.curvature, sub.cost.alpha
        system, constraints, ops = task.system, task.system.constraints, task.system.operators
        (on_state, on_rows), (nu, eta) = constraints.split(slope), constraints.split(nu)
        old_nu, old_eta = constraints.split(old.nu)
        adjoint_defect = system.adjoint_defect(old.y, old.p) - nu
        state_defect = system.exact_state_defect(old.y, old.response.Mu)
        border, change = None, eta - old_eta
        if constraints.named:
            sign = signs(sub.cost, old.response.u)
            border = Border(constraints.rows, sign, on_rows, curvature, alpha)
            change = border.settled(change)
            adjoint_defect -= border.load(old_eta + change)
            state_defect -= ops.E.extend(border.moments(change))
        quality = self._thorough, self._factorizes
        solver = task.solvers.penalised(curvature, alpha, on_state, border, *quality)
        found = solver.correct((adjoint_defect, state_defect), *accuracy)
        self._count(found.iterations - int(np.count_nonzero(on_rows)))
        self.linear_iterations += found.iterations

        dy, net_dp, moved = found.dy, ops.E.restrict(found.dp), change
        if border is not None:
            change = change + border.multipliers(dy, curvature.times(net_dp, 0.0) / alpha)
            net_dp = net_dp - border.shift(change)
            moved = border.values(dy, curvature.times(net_dp, 0.0) / alpha)
            # An active row's multiplier knows its value better than a difference does.
            np.divide(old_eta + change - eta, on_rows, out=moved, where=on_rows > 0)
        dnu = constraints.joined(nu + on_state * dy - old_nu, change)
        return dy, found.dp, dnu, net_dp, constraints.joined(dy, moved)

    def _count(self, iterations: int) -> None:
        """The penalty only grows, so a solver that has become slow would stay so."""
        dimension = self._task.system.operators.A.dimension
        if self._thorough and iterations > _TOO_SLOW[dimension]:
            self._factorizes = self._task.solvers.has_fallback()
        self._fewest = min(self._fewest, iterations)
        if iterations > max(_SLOW[dimension], 2 * self._fewest):  # the penalty is to blame
            self._thorough = True
