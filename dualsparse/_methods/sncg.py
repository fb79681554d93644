"""Algorithm 2: as Algorithm 1, but with (λ, p) minimised together by semismooth Newton."""

from dualsparse._linear.curvature import MajorizedCurvature
from dualsparse._methods.semismooth import NewtonSteps, Response
from dualsparse._methods.sgs import Iterate, Sgs
from dualsparse._parallel import Array
from dualsparse._system import clip

_MOST_NEWTON_STEPS = 50


class Sncg(Sgs):
    name = "sncg"

    def _first_block(self, ahead: Iterate) -> tuple[Array, Array, Array]:
        system, ops, task = self.system, self.system.operators, self.task
        if not system.is_dual:  # without λ the two algorithms are the same
            return super()._first_block(ahead)
        lowest, highest = system.lambda_box

        def law(p: Array) -> Response:
            trial = ahead.lam + (ops.M @ (p - ahead.lam) - ahead.m) / ops.W
            lam = clip(trial, lowest, highest)
            u = (p - lam - ahead.mu) / system.alpha
            Mu = (ops.M @ (p - lam) - ahead.m) / system.alpha
            clipped = (trial <= lowest) | (trial >= highest)
            return Response(u, Mu, lam, ahead.m, MajorizedCurvature(ops, clipped))

        tolerance = max(0.1 * self._tolerance, 1e-11 * self._norm)
        newton = NewtonSteps(system, task.solvers, law, ahead.y, ahead.p)
        for _ in range(_MOST_NEWTON_STEPS):
            direction = newton.direction(tolerance / 3, task.inexact)
            self.linear_iterations += direction.iterations
            newton.advance(direction)
            if direction.size <= tolerance:
                break
        return newton.y, newton.p, newton.response.lam
