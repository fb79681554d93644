"""From the answer to a linearized problem to a control that is truly better."""

from dataclasses import dataclass

import numpy as np

from dualsparse._driver.certificate import Certificate
from dualsparse._methods.feasibility import ranges
from dualsparse._nonlinear.anderson import Proposal
from dualsparse._nonlinear.merit import Merit
from dualsparse._nonlinear.states import Linearization, States
from dualsparse._nonlinear.subproblem import Subproblem
from dualsparse._parallel import Array, global_max, global_sum

_ARMIJO = 1e-4  # of the predicted decrease
_SHORTEST = 1e-6  # of a step
_STATE_ERROR = 0.02  # allowed at the end of a step, as a share of the step
_DECAY = 10  # the most by which the proximal term falls in one step


@dataclass(frozen=True)
class Move:
    to: Linearization
    length: float  # as a share of the step
    is_mixed: bool | None  # whether the accelerated control was taken, if there was one
    sigma: float  # for the next problem


class LineSearch:
    def __init__(self, states: States, sub: Subproblem) -> None:
        self._states, self._sub, self._base = states, sub, (base := sub.base)
        u, y, self._task = sub.method.control, sub.method.state, sub.method.task
        self.proposal, self._comm = Proposal(u, y, u - base.u), sub.system.operators.comm
        sizes = np.zeros(0)
        if sub.system.constraints.exist:
            sizes = np.maximum(ranges(self._task, y, u), ranges(self._task, base.y, base.u))
        self._merit = Merit(sub.system, base, sub.point, np.where(sizes, sizes, 1.0))
        self.predicted = self._merit.decrease(base.system, u, y)
        self._change = self._largest(y - base.y)

    def _largest(self, values: Array) -> float:
        return global_max(self._comm, np.abs(values))

    def error(self) -> float:
        """Of the base, in the terms of `tol`. The state's linearization counts too."""
        base, task = self._base, self._task
        caused = max(self._largest(y - task.uncontrolled.y) for y in (base.y, self.proposal.y))
        unsolved = 0.0 if base.is_exact else base.error / max(caused, base.error)
        length = self._sub.relative(self.proposal.step)
        if base.system.cost.alpha:
            return max(length, unsolved)
        gain = max(abs(self.predicted) - self._merit.noise, 0.0)
        moved = self._change / caused if length and caused else 0.0
        return max(gain / task.objective_scale(self._merit.objective), max(moved, unsolved) ** 2)

    def move(self, mixed: tuple[Array, Array] | None, final: Certificate | None) -> Move | None:
        """None if no step helps. With the `final` certificate, the new state is exact."""
        base, (u, y, step) = self._base, self.proposal
        if final is not None:
            u, y = final.u, final.y
            if base.is_exact and not self._largest(u - base.u):
                return Move(base, 1.0, None, self._sub.sigma)
        error = 0.0 if final is not None else _STATE_ERROR * self._change
        is_downhill = (
            mixed
            and global_sum(self._comm, (mixed[0] - base.u) @ (base.system.cost.M @ step))[0] > 0
        )
        if mixed and is_downhill and (new := self._tried(*mixed, error, 0.0)):
            return Move(new, 1.0, True, self._sigma(new, 1.0))
        length = 1.0
        while not (new := self._tried(u, y, length * error, length)):
            if (length := length / 2) < _SHORTEST:
                return None
            u, y = base.u + length * step, base.y + length * (self.proposal.y - base.y)
            u = np.clip(u, base.system.cost.lower, base.system.cost.upper)
        return Move(new, length, None if mixed is None else False, self._sigma(new, length))

    def _tried(self, u: Array, y: Array, error: float, length: float) -> Linearization | None:
        self._base.solvers.poll()
        if (new := self._states.trial(u, y, error)) is None:
            return None
        # A rough step may predict a rise. And a base that is rough beside the step is no yardstick.
        wanted = length * min(_ARMIJO * self.predicted, 2 * self.predicted) - self._merit.noise
        is_blind = self._base.error > 5 * _STATE_ERROR * self._change
        if is_blind or self._merit.decrease(new.system, new.u, new.y) >= wanted:
            return new
        new.destroy()
        return None

    def _sigma(self, new: Linearization, length: float) -> float:
        """Enough to have shortened the step so; or else, the curvature that the model lacked."""
        base, sigma, M = self._base, self._sub.sigma, self._base.system.cost.M
        if self.predicted <= self._merit.noise or not (square := M.norm(new.u - base.u) ** 2):
            return sigma
        if length < 1:
            return sigma + (1 / length - 1) * self.predicted / M.norm(self.proposal.step) ** 2
        modelled, true = (self._merit.decrease(x.system, new.u, new.y) for x in (base, new))
        lacking, dy = 2 * (modelled - true) / square, new.y - base.y
        own = global_sum(self._comm, dy @ (base.system.operators.Mo @ dy))[0] / square
        if lacking > sigma / 2:
            return sigma
        is_needless = sigma < (base.system.cost.alpha + own) / _DECAY**2
        return 0.0 if is_needless else max(lacking, sigma / _DECAY)
