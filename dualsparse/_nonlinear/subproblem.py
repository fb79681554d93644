"""One linearized problem, with its proximal term and its limits, on its way to an answer."""

from dataclasses import replace

import numpy as np

from dualsparse._discrete.constraints import Box
from dualsparse._discrete.system import Point
from dualsparse._driver.certificate import Certificate, certify
from dualsparse._driver.loop import Stagnation
from dualsparse._driver.optimiser import Convex
from dualsparse._driver.settings import Settings
from dualsparse._methods.confirmed import allowed_gap
from dualsparse._nonlinear.states import Linearization
from dualsparse._parallel import Array
from dualsparse._records.result import Start

_FORCING = 0.03  # its error, as a share of its step


class Subproblem:
    def __init__(
        self,
        base: Linearization,
        settings: Settings,
        start: Start | None,
        sigma: float,
        restored: float,
        margins: Array | None,
    ) -> None:
        """The cost gains σ/2 ‖u − base.u‖². Limits move in by the `margins`. Those that the base
        breaks give way, so that only the share `restored` of that has to be mended."""
        self.base, self._tol, self.sigma, system = base, settings.tol, sigma, base.system
        constraints, cost, box = system.constraints, system.cost, system.constraints.box
        if restored < 1:
            left = (1 - restored) * box.excess(constraints.values(base.y, base.u))
            box = Box(box.lower + np.minimum(left, 0), box.upper + np.maximum(left, 0))
        elif margins is not None:
            box = box.tightened(margins)
        self.system = replace(system, constraints=replace(constraints, moved=box))
        if start is not None and sigma:
            start = replace(
                start, point=self._with_slope(start.point, -1), alpha=cost.alpha + sigma
            )
        proximal = cost.proximal(sigma, base.u) if sigma else None
        self.method = Convex(self.system, settings, start, base.solvers, proximal)
        self._stagnation = Stagnation()
        self.verdict: str | None = None

    def _with_slope(self, point: Point, sign: int) -> Point:
        slope = sign * self.sigma * self.base.u
        lam, m = self.system.cost.with_slope(point.lam, point.m, slope)
        return replace(point, lam=lam, m=m)

    @property
    def point(self) -> Point:
        """For the problem without the proximal term."""
        return self._with_slope(self.method.point, 1) if self.sigma else self.method.point

    def step(self) -> None:
        self.method.step()
        self.verdict = self._stagnation.verdict(self.method.residual, self.method.patience)

    def relative(self, step: Array) -> float:
        M = self.system.cost.M
        size = max(M.norm(self.method.control), M.norm(self.base.u))
        return M.norm(step) / max(size, self.method.task.least_norm) if size else 0.0

    @property
    def is_solved(self) -> bool:
        return self.method.residual <= self._tol

    @property
    def is_close(self) -> bool:
        """Whether its step is known well enough to be taken."""
        length = min(self.relative(self.method.control - self.base.u), 1.0)
        is_gap = not (self.system.cost.alpha or self.sigma)  # which goes as the square
        return self.method.residual <= _FORCING * length ** (1 + is_gap)

    def certificate(self) -> Certificate:
        if not self.sigma:
            return self.method.certificate()
        iterate = self.method.control, self.method.state, self.point
        return certify(self.system, self.base.solvers, *iterate, self._tol)

    def excess_gap(self, certificate: Certificate) -> float:
        """The gap over that which a linear problem may end with."""
        task = self.method.task
        if not self.system.cost.alpha:
            return certificate.gap / (self._tol * task.objective_scale(certificate.objective))
        allowed = allowed_gap(task, certificate.objective, certificate.u)
        return certificate.gap / allowed if certificate.gap else 0.0
