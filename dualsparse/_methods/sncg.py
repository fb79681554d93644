"""Algorithm 2: as Algorithm 1, but with (λ, p) minimised together by semismooth Newton."""

from dualsparse._methods.semismooth import NewtonSteps
from dualsparse._methods.sgs import Iterate, Sgs
from dualsparse._parallel import Array

_MOST_NEWTON_STEPS = 50


class Sncg(Sgs):
    name = "sncg"

    def _first_block(self, ahead: Iterate) -> tuple[Array, Array, Array]:
        system, task = self.system, self.task
        if (law := self.cost.majorized_law(ahead.lam, ahead.m, ahead.mu)) is None:
            return super()._first_block(ahead)  # without λ the two algorithms are the same

        tolerance = max(0.1 * self._tolerance, 1e-11 * self._norm)
        newton = NewtonSteps(system, task.solvers, law, ahead.y, ahead.p)
        for _ in range(_MOST_NEWTON_STEPS):
            direction = newton.direction(tolerance / 3, task.inexact)
            self.linear_iterations += direction.iterations
            newton.advance(direction)
            if direction.size <= tolerance:
                break
        return newton.y, newton.p, newton.response.lam
