"""Damped semismooth Newton steps on a convex, C¹ functional of p.

Its gradient is f + Eᵀ M u(p) − A y, where y solves the adjoint equation for p and u(p) is a
`Law`. Carrying y along as an unknown avoids inverting Mo.
"""

from dualsparse._discrete.costs.base import Law, Response
from dualsparse._discrete.system import System
from dualsparse._linear.coupled import Correction
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.line_search import line_search
from dualsparse._methods.relaxation import Relaxation
from dualsparse._parallel import Array, global_sum

_FORCING = 0.03  # the error allowed in a direction, as a share of it
# A damped step corrects little of what earlier solves left, so their errors would pile up.
_DAMPED_FORCING = 3e-3
_LEAST_FORCING = 1e-7
# For this range of gain/α, steps far from the end may be rough. Below it, one good step goes most
# of the way; above it, rough steps lose their way.
_MODERATE = 10, 1e4
_ROUGH_FORCING, _ROUGH_DAMPED_FORCING = 0.3, 0.15


class NewtonSteps:
    def __init__(
        self,
        system: System,
        solvers: LinearSolvers,
        law: Law,
        y: Array,
        p: Array,
        relaxation: Relaxation | None = None,
    ) -> None:
        self._relaxation = relaxation
        self.system, self._solvers, self._law = system, solvers, law
        self.y, self.p, self.is_damped = y, p, False
        self.response = law(system.operators.E.restrict(p))

    def direction(self, tolerance: float, inexact: bool, error: float = 0.0) -> Correction:
        """`error` is the relative error before the last step, if known."""
        self._solver = self._solvers.linearized(self.response.curvature, self.system.cost.alpha)
        self._defects = self.system.defects(self.y, self.p, self.response.Mu)
        if inexact:
            share = 1.0 if self._relaxation is None else self._relaxation.error_share
            forcing = min(self._forcing(error), max(0.3 * share, _LEAST_FORCING))
            return self._solver.correct(self._defects, tolerance * min(10 * share, 1), forcing)
        return self._solver.correct(self._defects, 0.0, 1e-10)

    def _forcing(self, error: float) -> float:
        is_moderate = _MODERATE[0] < self._solvers.gain / self.system.cost.alpha < _MODERATE[1]
        if not (error and is_moderate):
            return _DAMPED_FORCING if self.is_damped else _FORCING
        if self.is_damped:
            return _ROUGH_DAMPED_FORCING
        return min(max(error, _FORCING), _ROUGH_FORCING)

    def advance(self, direction: Correction) -> None:
        """Move to about where the functional is least along the latest direction.

        The slope is written with differences only, so that it starts negative even after an
        inexact linear solve, and costs no PDE solve.
        """
        ops, start = self.system.operators, self.response
        dy, dp = direction.dy, direction.dp
        answer = self._solver.response(direction, self._defects[1])
        tracking, expected = global_sum(ops.comm, dy @ (ops.Mo @ dy), dp @ answer)

        relaxation = (
            self._relaxation if self._relaxation and self._relaxation.begins_step() else None
        )

        def trial(t: float) -> tuple[float, tuple[Array, Response]]:
            p = self.p + t * dp
            if relaxation is not None:
                p += ops.E.lift(
                    relaxation.shift(
                        ops.E.restrict(p), start, start.Mu + t * ops.E.restrict(answer)
                    )
                )
            response = self._law(ops.E.restrict(p))
            actual = global_sum(ops.comm, ops.E.restrict(dp) @ (response.Mu - start.Mu))[0]
            return actual - expected - (1 - t) * tracking, (p, response)

        t, (self.p, self.response) = line_search(trial, descent=tracking + expected)
        self.y = self.y + t * dy
        self.is_damped = t < 1
