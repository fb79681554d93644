"""Damped semismooth Newton steps on a convex, C¹ functional of p.

Its gradient is f + Eᵀ M u(p) − A y, where y solves the adjoint equation for p and u(p) is a
`Law`. Carrying y along as an unknown avoids inverting Mo.
"""

from dualsparse._discrete.costs.base import Law, Response
from dualsparse._discrete.system import System
from dualsparse._linear.coupled import Correction
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.line_search import line_search
from dualsparse._parallel import Array, global_sum

_FORCING = 0.03  # the error allowed in a direction, as a share of it
# A damped step corrects little of what earlier solves left, so their errors would pile up.
_DAMPED_FORCING = 3e-3


class NewtonSteps:
    def __init__(self, system: System, solvers: LinearSolvers, law: Law, y: Array, p: Array):
        self.system, self._solvers, self._law = system, solvers, law
        self.y, self.p, self._forcing = y, p, _FORCING
        self.response = law(system.operators.E.restrict(p))

    def direction(self, tolerance: float, inexact: bool) -> Correction:
        self._solver = self._solvers.linearized(self.response.curvature, self.system.cost.alpha)
        self._defects = self.system.defects(self.y, self.p, self.response.Mu)
        if inexact:
            return self._solver.correct(self._defects, tolerance, self._forcing)
        return self._solver.correct(self._defects, 0.0, 1e-10)

    def advance(self, direction: Correction) -> None:
        """Move to about where the functional is least along the latest direction.

        The slope is written with differences only, so that it starts negative even after an
        inexact linear solve, and costs no PDE solve.
        """
        ops, start = self.system.operators, self.response
        dy, dp = direction.dy, direction.dp
        tracking, expected = global_sum(
            ops.comm, dy @ (ops.Mo @ dy), dp @ self._solver.response(direction, self._defects[1])
        )

        def trial(t: float) -> tuple[float, Response]:
            response = self._law(ops.E.restrict(self.p + t * dp))
            actual = global_sum(ops.comm, ops.E.restrict(dp) @ (response.Mu - start.Mu))[0]
            return actual - expected - (1 - t) * tracking, response

        t, self.response = line_search(trial, descent=tracking + expected)
        self.y, self.p = self.y + t * dy, self.p + t * dp
        self._forcing = _FORCING if t == 1 else _DAMPED_FORCING
