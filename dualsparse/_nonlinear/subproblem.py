"""One linearized problem, with the safeguards of its step, on its way to an answer."""

from dataclasses import dataclass, replace

import numpy as np

from dualsparse._discrete.constraints import Box
from dualsparse._discrete.stacked import Stack
from dualsparse._discrete.system import Point
from dualsparse._driver.certificate import Certificate, certify
from dualsparse._driver.loop import Stagnation
from dualsparse._driver.optimiser import Convex
from dualsparse._driver.settings import Settings
from dualsparse._methods.confirmed import allowed_gap
from dualsparse._nonlinear.curvature import with_curvature
from dualsparse._nonlinear.states import Linearization
from dualsparse._parallel import Array, global_sum
from dualsparse._records.result import Start

_FORCING = 0.03  # its error, as a share of its step
_GAP_FORCING = 0.003  # with α = 0: its gap, as a share of the change in the objective


@dataclass(frozen=True)
class Terms:
    """How it differs from the plain linearization."""

    sigma: float = 0.0  # the cost gains σ/2 ‖u − base.u‖²
    restored: float = 1.0  # of what the base breaks of the limits, only this share must be mended
    margins: Array | None = None  # inside the limits
    curvature: Array | None = None  # as in `with_curvature`
    care: float = 1.0  # a factor on the error with which it may end early


class Subproblem:
    def __init__(
        self,
        base: Linearization,
        stack: Stack,
        terms: Terms,
        settings: Settings,
        start: Start | None,
    ) -> None:
        self.base, self.terms, self._tol, system = base, terms, settings.tol, base.system
        constraints, cost, box = system.constraints, system.cost, system.constraints.box
        if terms.restored < 1:
            left = (1 - terms.restored) * box.excess(constraints.values(base.y, base.u))
            box = Box(box.lower + np.minimum(left, 0), box.upper + np.maximum(left, 0))
        elif terms.margins is not None:
            box = box.tightened(terms.margins)
        # Its objective is the true one, and that of the `_model` has the curvature too.
        self.system = self._model = replace(system, constraints=replace(constraints, moved=box))
        if terms.curvature is not None:
            self._model = with_curvature(self.system, stack, terms.curvature, base.y)
        proximal = cost.proximal(terms.sigma, base.u) if terms.sigma else None
        if start and proximal:
            start = replace(start, point=self._with_slope(start.point, -1), alpha=proximal.alpha)
        solvers = base.solvers_for(self._model.operators)
        self.method = Convex(self._model, settings, start, solvers, proximal)
        self._stagnation = Stagnation()
        self.steps, self.has_stalled = 0, False

    def _with_slope(self, point: Point, sign: int) -> Point:
        slope = sign * self.terms.sigma * self.base.u
        lam, m = self.system.cost.with_slope(point.lam, point.m, slope)
        return replace(point, lam=lam, m=m)

    @property
    def point(self) -> Point:
        """For the problem without the proximal term."""
        return self._with_slope(self.method.point, 1) if self.terms.sigma else self.method.point

    def step(self) -> None:
        self.method.step()
        self.steps += 1
        self.has_stalled = bool(
            self._stagnation.verdict(self.method.residual, self.method.patience)
        )

    def relative(self, step: Array) -> float:
        M = self.system.cost.M
        size = max(M.norm(self.method.control), M.norm(self.base.u))
        return M.norm(step) / max(size, self.method.task.least_norm) if size else 0.0

    def added_curvature(self, dy: Array) -> float:
        """What the model's objective has beyond the true one."""
        if (diagonal := self.terms.curvature) is None:
            return 0.0
        return global_sum(self.system.operators.comm, diagonal @ dy**2)[0] / 2

    @property
    def is_solved(self) -> bool:
        return self.method.residual <= self._tol

    @property
    def is_close(self) -> bool:
        """Whether its step is known well enough to be taken."""
        method, base, care = self.method, self.base, self.terms.care
        if self.system.cost.alpha or self.terms.sigma:
            length = self.relative(method.control - base.u)
            return method.residual <= care * _FORCING * min(length, 1.0)
        if self.system.constraints.exist and method.residual > care * _FORCING:
            return False
        old = self.system.objective(base.y, base.u)
        new = self.system.objective(method.state, method.control)
        if method.residual * method.task.objective_scale(new) > care * _GAP_FORCING * abs(
            old - new
        ):
            return False
        found = method.certificate()  # that estimate may rest on the last linearization's state
        return found.gap <= care * _GAP_FORCING * abs(old - found.objective)

    def state(self) -> Array:
        """Of its control. A method may leave an error in its own that the control does not feel."""
        y, Mu = self.method.state, self.system.cost.M @ self.method.control
        return y + self.base.solvers.state.solve(self.system.exact_state_defect(y, Mu), _FORCING**2)

    @property
    def uncertainty(self) -> float:
        """By about so much its own error may raise the objective."""
        method, cost, share = self.method, self.system.cost, min(self.method.residual, 1.0)
        if weight := cost.alpha + self.terms.sigma:
            return weight * (share * cost.M.norm(method.control)) ** 2
        return share * method.task.objective_scale(
            self.system.objective(method.state, method.control)
        )

    def certificate(self) -> Certificate:
        if not self.terms.sigma:
            return self.method.certificate()
        iterate = self.method.control, self.method.state, self.point
        return certify(self._model, self.method.solvers, *iterate, self._tol)

    def excess_gap(self, certificate: Certificate) -> float:
        """The gap over that which a linear problem may end with."""
        task, objective = self.method.task, certificate.objective
        if not (self.system.cost.alpha and certificate.gap):
            return certificate.gap / (self._tol * task.objective_scale(objective))
        return certificate.gap / allowed_gap(task, objective, certificate.u)
