"""α = 0, as a row of problems with the cost σ/2 ‖u − u_previous‖² and a falling σ."""

import math
from dataclasses import replace

import numpy as np

from dualsparse._discrete.gaps import DualPoint, gap_rule
from dualsparse._methods.base import Builder, Method, Task, recalled
from dualsparse._methods.continuation import STRIDE
from dualsparse._methods.feasibility import certified_residual, violation
from dualsparse._methods.wrapper import Wrapper
from dualsparse._parallel import global_sum
from dualsparse._records.memory import Memory, Notes, attributes
from dualsparse._records.result import Start

_FIRST, _FIRST_IF_WARM, _LAST = 1e-3, 1e-5, 1e-12  # σ over the gain
_EXPECTED = 1e-5  # the lowest that this usually gets, over tol
_ROUGHEST = 0.1  # tolerance of a problem in the row
_FORCING = 0.1  # its tolerance, as a share of how far the one before moved
_REMEMBERED = "_sigma", "_tol", "_caution"


class Proximal(Wrapper):
    """Any method solves the problems. The residual is the duality gap over the objective."""

    def __init__(self, task: Task, start: Start | None, build: Builder) -> None:
        self._task, self._build = task, build
        self._gain = task.scales.gain or 1.0
        self._sigma = self._gain * (_FIRST if start is None else _FIRST_IF_WARM)
        self._tol, self._caution = _ROUGHEST, 1.0
        self._centre = np.zeros_like(task.system.cost.beta) if start is None else start.control
        if notes := recalled(start, "proximal"):
            notes.restore(self, _REMEMBERED)
            self._centre = notes.controls["centre"]
        super().__init__(self._next_method(start))
        self._judge()
        if notes:  # this iterate has been judged before
            notes.restore(self, ["_caution"])

    def step(self) -> None:
        if self.inner.residual <= self._tol:
            M, u = self._task.system.cost.M, self.control
            moved = M.norm(u - self._centre) / self._task.norm(u)
            self._tol = max(
                min(_FORCING * moved, _ROUGHEST) * self._caution, self._tol / 100, 1e-10
            )
            self._centre = u
            self._sigma = max(self._sigma / STRIDE, _LAST * self._gain)
            self.hand_over(self._next_method(self.as_start(0.0)))
        if self.inner.residual > self._tol:
            self.inner.step()
        self._judge()

    def _next_method(self, start: Start | None) -> Method:
        task, system, sigma = self._task, self._task.system, self._sigma
        cost = replace(system.cost, alpha=sigma, p_shift=sigma * self._centre)
        if start is not None:
            point = start.point
            if not start.memory:
                # With the centre at its control, the p of an optimum still gives that control.
                p = system.operators.E.restrict(point.p)
                point = replace(point, m=cost.multipliers(p, start.control)[1])
            start = replace(start, point=point, alpha=sigma)
        final = min(sigma, self._gain * max(_EXPECTED * task.tol, _LAST))
        inner = replace(task, system=replace(system, cost=cost), tol=self._tol, final_alpha=final)
        return self._build(inner, start)

    def _judge(self) -> None:
        """Estimate the gap without a solve. Only the certificate may call it small enough."""
        task, system, ops = self._task, self._task.system, self._task.system.operators
        u, y, point = self.control, self.state, self.point
        Mu, apart = ops.M @ u, y - point.y
        square, fit, price = global_sum(
            ops.comm,
            apart @ (ops.Mo @ apart),
            y @ (ops.Mo @ y / 2 - system.g),
            system.cost.value(u, Mu),
        )
        tracking = max(fit + system.c, 0.0)
        # A method that does not know its misfit still knows how large that may be.
        unknown = min(self.inner.residual, 1.0) * math.sqrt(self._sigma) * ops.M.norm(u)
        misfit = max(math.sqrt(abs(square)), unknown)
        p = system.constraints.net_adjoint(system.cost, ops.E.restrict(point.p), point.nu)
        dual = DualPoint(misfit, p, 0.0, point.lam)
        gap = gap_rule(system.cost).gap(u, Mu, dual, tracking)
        self.residual = max(gap / task.objective_scale(tracking + price), violation(task, y, u))
        is_unchecked = system.constraints.exist or self.residual > task.tol
        if is_unchecked and self.inner.residual > 1:  # y may be far from that of u
            self.residual = max(self.residual, _ROUGHEST)
        if self.residual > task.tol:
            return
        if self._caution == 1 or self.inner.residual <= self._tol:
            self.residual = certified_residual(task, self)
            self._caution /= 3  # if it goes on, errors that the estimate misses are the reason
        else:
            self.residual = 2 * task.tol

    @property
    def memory(self) -> Memory:
        notes = Notes(attributes(self, _REMEMBERED), controls={"centre": self._centre})
        return self.inner.memory | {"proximal": notes}

    @property
    def patience(self) -> int:
        return 2 * self.inner.patience
