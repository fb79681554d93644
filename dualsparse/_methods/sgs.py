"""Algorithm 1: majorized accelerated block coordinate descent with a symmetric Gauss-Seidel sweep.

P(s), the p that minimises the dual functional when λ + μ = s, is affine. So the backward sweep
p̂ = P(λ̃ + μ̃) is the extrapolation of the values P(λ + μ) of the last two iterates, and the solve
that it saves goes to P(λ + μ), which gives the control and the residual.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dualsparse._discrete.system import Point
from dualsparse._discrete.vectors import Momentum, clip
from dualsparse._methods.base import Task, recalled
from dualsparse._parallel import Array, global_sum
from dualsparse._records.memory import Memory, Notes, attributes
from dualsparse._records.result import Start

_BLOCK_ERROR = 0.5  # allowed in a block solve, as a share of the residual
_MASS_REDUCTION = 0.15  # extrapolation can triple what is left, so this must stay below 1/3
_EXACT = 1e-13
# Without momentum, the step in λ is its very defect, which is often the residual. The two must then
# count as equal, or rounding would decide whether to solve.
_TIE = 1 - 1e-9
_REMEMBERED = "_tolerance", "_best"


@dataclass(frozen=True)
class Iterate(Point):
    mu: Array
    Mu: Array  # M u, with u = (p − λ − μ)/α


class Sgs:
    name = "sgs"
    patience = 1000

    def __init__(self, task: Task, start: Start | None) -> None:
        self.task, self.system, self.cost = task, task.system, task.system.cost
        self.E, self.M, self.alpha = task.system.operators.E, self.cost.M, self.cost.alpha
        self._p_solver = task.solvers.held_multipliers(self.cost)
        self.linear_iterations = 0
        self.residual = self._best = math.inf

        if start is None:
            zero, no_control = np.zeros_like(self.system.f), np.zeros_like(self.M.W)
            point = Point(zero, zero, no_control, no_control)
            mu, self._tolerance = no_control, 0.0
        else:
            point = start.point
            mu = self.M.solve(point.m, _EXACT)
            u = (self.E.restrict(point.p) - point.lam - mu) / self.alpha
            self._tolerance = task.tol * task.norm(u) * task.inexact
        if notes := recalled(start, Sgs.name):
            notes.restore(self, _REMEMBERED)
        self.point, error = self._with_best_p(point, mu, reduction=1e-2, keep_if_accurate=True)
        self._momentum, self._ahead = Momentum(), self.point
        if notes:
            notes.restore(self._momentum, ["t"])
            self._ahead = Iterate(**notes.states, **notes.controls)
        self._measure(error, uphill=0.0)

    def step(self) -> None:
        ahead, previous = self._ahead, self.point
        y, p, lam = self._first_block(ahead)
        m, mu = self._second_block(ahead, p, lam)
        self.point, error = self._with_best_p(Point(y, p, lam, m), mu)

        M, new = self.M, self.point
        uphill = (ahead.lam - lam) @ (M.W * (lam - previous.lam))
        uphill += M.gamma * (ahead.m - m) @ ((m - previous.m) / M.W)
        restart = self._measure(error, float(uphill)) > 0 and self.task.restart
        self._ahead = new.beyond(previous, self._momentum.weight(restart))

    def _first_block(self, ahead: Iterate) -> tuple[Array, Array, Array]:
        """Step 1: λ from p̂, then the forward sweep p = P(λ + μ̃)."""
        cost, M, alpha = self.cost, self.M, self.alpha
        if not cost.has_lambda:
            return ahead.y, ahead.p, ahead.lam
        lam = clip(ahead.lam + alpha * ahead.Mu / M.W, *cost.lambda_box)
        if not self.cost.has_mu:  # the solve that ends the iteration is then this one
            return ahead.y, ahead.p, lam
        # P is non-expansive, so p̂ is this close to p, and often close enough.
        if _TIE * _BLOCK_ERROR * M.norm(ahead.lam - lam) / alpha <= self._tolerance:
            return ahead.y, ahead.p, lam
        change = self.E.extend(M @ (ahead.lam - lam)) / alpha
        correction = self._p_solver.correct((np.zeros_like(change), change), self._tolerance)
        self.linear_iterations += correction.iterations
        return ahead.y + correction.dy, ahead.p + correction.dp, lam

    def _second_block(self, ahead: Iterate, p: Array, lam: Array) -> tuple[Array, Array]:
        """Step 2: Mμ and μ."""
        if not self.cost.has_mu:
            return np.zeros_like(lam), np.zeros_like(lam)
        cost, M, alpha = self.cost, self.M, self.alpha
        weights = M.W * (alpha / M.gamma)
        trial = ahead.m / weights + (self.E.restrict(p) - lam - ahead.mu) / alpha
        m = weights * (trial - cost.prox(trial, step=M.gamma))
        reduction = _MASS_REDUCTION if self.task.inexact else _EXACT
        return m, self.M.solve(m, reduction, guess=ahead.mu)

    def _with_best_p(
        self, point: Point, mu: Array, reduction: float = _EXACT, keep_if_accurate: bool = False
    ) -> tuple[Iterate, float]:
        """The point with p = P(λ + μ), and the error of that solve."""
        y, p, Mu = point.y, point.p, self._moments(point.p, point)
        correction = self._p_solver.correct(
            self.system.defects(y, p, Mu),
            self._tolerance,
            reduction if self.task.inexact else _EXACT,
        )
        self.linear_iterations += correction.iterations
        if not (keep_if_accurate and correction.size <= self._tolerance):
            y, p = y + correction.dy, p + correction.dp
            Mu = self._moments(p, point)
        return Iterate(y, p, point.lam, point.m, mu, Mu), correction.error

    def _moments(self, p: Array, point: Point) -> Array:
        return (self.M @ (self.E.restrict(p) - point.lam) - point.m) / self.alpha

    def _measure(self, linear_error: float, uphill: float) -> float:
        """Set the residual. Returns the sum of `uphill`, which shares the reduction."""
        uphill, norm, defect = self._norms(uphill)
        if max(defect, linear_error) <= self.task.tol * norm and self.cost.has_mu:
            # The last word must not rest on an inexact μ.
            mu = self.M.solve(self.point.m, 1e-4, guess=self.point.mu)
            self.point = replace(self.point, mu=mu)
            _, norm, defect = self._norms(0.0)
        self.residual = max(defect, linear_error) / norm
        self._norm = norm
        # Tied to the best residual too, so that inner errors cannot feed on themselves.
        self._best = min(self._best, self.residual)
        allowed = _BLOCK_ERROR * min(self.residual, 3 * self._best) * norm
        self._tolerance = allowed if self.task.inexact else 0.0
        return uphill

    def _norms(self, summand: float) -> tuple[float, float, float]:
        point = self.point
        squares = self.cost.optimality_squares(point.lam, point.m, self._u, point.Mu)
        summand, norm, *defects = global_sum(self.M.comm, summand, *squares)
        return summand, max(math.sqrt(norm), self.task.least_norm), math.sqrt(max(defects))

    @property
    def _u(self) -> Array:
        point = self.point
        return (self.E.restrict(point.p) - point.lam - point.mu) / self.alpha

    @property
    def control(self) -> Array:
        return self.cost.prox(self._u + self.point.m / (self.alpha * self.M.W))

    @property
    def memory(self) -> Memory:
        values = attributes(self, _REMEMBERED) | attributes(self._momentum, ["t"])
        states = attributes(self._ahead, ["y", "p"])
        return {Sgs.name: Notes(values, states, attributes(self._ahead, ["lam", "m", "mu", "Mu"]))}

    @property
    def state(self) -> Array:
        return self.point.y
