"""Damped semismooth Newton steps on a convex, C¹ functional of p.

Its gradient is f + Eᵀ M u(p) − A y, where y solves the adjoint equation for p and u(p) is a
`Law`. Carrying y along as an unknown avoids inverting Mo.
"""

from dualsparse._discrete.costs.base import Law
from dualsparse._discrete.system import System
from dualsparse._linear.coupled import Correction
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_sum

_FORCING = 0.03  # the error allowed in a direction, as a share of it
# A damped step corrects little of what earlier solves left, so their errors would pile up.
_DAMPED_FORCING = 3e-3
_FLAT = 0.1  # a step is long enough when the slope has fallen to this share
_MOST_TRIALS = 20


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
        descent = tracking + expected

        low, high, t = (0.0, -descent), (1.0, 0.0), 1.0
        for trials_left in reversed(range(_MOST_TRIALS)):
            p = self.p + t * dp
            response = self._law(ops.E.restrict(p))
            actual = global_sum(ops.comm, ops.E.restrict(dp) @ (response.Mu - start.Mu))[0]
            slope = actual - expected - (1 - t) * tracking
            is_flat = slope <= _FLAT * descent and (t == 1 or slope >= -3 * _FLAT * descent)
            if is_flat or descent <= 0 or not trials_left:
                break
            low, high = ((t, slope), high) if slope < 0 else (low, (t, slope))
            t = _between(low, high)
        self.y, self.p, self.response = self.y + t * dy, p, response
        self._forcing = _FORCING if t == 1 else _DAMPED_FORCING


def _between(low: tuple[float, float], high: tuple[float, float]) -> float:
    """The secant's zero between two (t, slope) pairs, kept away from the ends."""
    share = low[1] / (low[1] - high[1])
    return low[0] + min(max(share, 0.2), 0.8) * (high[0] - low[0])
