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
# Of a state, as shares of a step: allowed at its end, and at its start if the merit is to judge it.
_END_ERROR, _START_ERROR = 0.02, 0.1
DECAY = 10  # the most by which the proximal term falls in one step


@dataclass(frozen=True)
class Move:
    to: Linearization
    length: float  # as a share of the step
    is_mixed: bool = False  # whether it is the accelerated control


class LineSearch:
    def __init__(self, states: States, sub: Subproblem) -> None:
        self._states, self._sub, self._base = states, sub, (base := sub.base)
        u, y, self._task = sub.method.control, sub.state(), sub.method.task
        self.proposal, self._comm = Proposal(u, y, u - base.u), sub.system.operators.comm
        sizes = np.zeros(0)
        if sub.system.constraints.exist:
            sizes = np.maximum(ranges(self._task, y, u), ranges(self._task, base.y, base.u))
        self.ranges = np.where(sizes, sizes, 1.0)  # of the limits
        self._merit = Merit(sub.system, base, sub.point, self.ranges)
        self._predicted, self._change = self._modelled(u, y), self._largest(y - base.y)

    def _modelled(self, u: Array, y: Array) -> float:
        """The decrease of the merit that the subproblem expects."""
        base = self._base
        return self._merit.decrease(base.system, u, y) - self._sub.added_curvature(y - base.y)

    def _largest(self, values: Array) -> float:
        return global_max(self._comm, np.abs(values))

    def violation(self, new: Linearization, of_equalities: bool) -> float:
        """The largest, as a share of its range."""
        if not (constraints := new.system.constraints).exist:
            return 0.0
        counted = of_equalities | (constraints.box.lower < constraints.box.upper)
        return self._largest(counted * constraints.violations(new.y, new.u) / self.ranges)

    @property
    def elasticity(self) -> float:
        """By how many objectives it would fall, if all limits were eased by their ranges."""
        gain = self._merit.easing_gain
        return gain / max(self._scale, np.finfo(float).eps * gain)

    @property
    def _scale(self) -> float:
        return self._task.objective_scale(self._merit.objective)

    def _share(self, decrease: float) -> float:
        """Of the objective, as far as rounding does not explain it."""
        return min(max(abs(decrease) - self._merit.noise, 0.0), self._scale) / self._scale

    def error_after(self, new: Linearization) -> float:
        """What only the true state shows. With α = 0, `tol` refers to the objective."""
        broken = self.violation(new, of_equalities=True)
        if new.system.cost.alpha:
            return broken
        gain = self._share(self._merit.decrease(new.system, new.u, new.y))
        constraints, unearned = new.system.constraints, 0.0
        if broken:
            prices = np.abs(constraints.box.admissible(self._sub.point.nu))
            unearned = global_sum(self._comm, prices @ constraints.violations(new.y, new.u))[0]
        return max(gain, broken, self._share(unearned))

    @property
    def is_too_inexact(self) -> bool:
        """Whether the subproblem was left too early for its step to be sure to help."""
        return not self._sub.is_solved and self._predicted <= self._sub.uncertainty

    def error(self) -> float:
        """Of the base, in the terms of `tol`. The state's linearization counts too."""
        base, task = self._base, self._task
        caused = max(self._largest(y - task.uncontrolled.y) for y in (base.y, self.proposal.y))
        unsolved = 0.0 if base.is_exact or not base.error else base.error / max(caused, base.error)
        if base.system.cost.alpha:
            return min(max(self._sub.relative(self.proposal.step), unsolved), 1.0)
        return max(self._share(self._predicted), unsolved**2)

    def whole_step(self) -> Linearization | None:
        """With no regard to the merit."""
        u, y, _ = self.proposal
        return self._states.trial(u, y, _END_ERROR * self._largest(y - self._task.uncontrolled.y))

    def move(self, mixed: tuple[Array, Array] | None, final: Certificate | None) -> Move | None:
        """None if no step helps. With the `final` certificate, the new state is exact."""
        base, cost, (u, y, step) = self._base, self._base.system.cost, self.proposal
        error = _END_ERROR * self._change
        if final is not None:
            u, y, error = final.u, final.y, 0.0
            if base.is_exact and not self._largest(u - base.u):
                return Move(base, 1.0)
            if cost.alpha and (new := self._states.trial(u, y, error)):  # too short to do harm
                return Move(new, 1.0)
        elif mixed is not None:
            is_downhill = global_sum(self._comm, (mixed[0] - base.u) @ (cost.M @ step))[0] > 0
            if is_downhill and (new := self._tried(*mixed, error, 0.0)):
                return Move(new, 1.0, is_mixed=True)
        length = 1.0
        while not (new := self._tried(u, y, length * error, length)):
            if (length := length / 2) < _SHORTEST:
                return None
            u = np.clip(base.u + length * step, cost.lower, cost.upper)
            y = base.y + length * (self.proposal.y - base.y)
        return Move(new, length)

    def _tried(self, u: Array, y: Array, error: float, length: float) -> Linearization | None:
        self._base.solvers.poll()
        if (new := self._states.trial(u, y, error)) is None:
            return None
        # A rough step may predict a rise.
        least = min(_ARMIJO * self._predicted, 2 * self._predicted)
        wanted = length * (least - self._sub.uncertainty) - self._merit.noise
        cannot_tell = self._base.error > _START_ERROR * self._largest(y - self._base.y)
        if cannot_tell or self._merit.decrease(new.system, new.u, new.y) >= wanted:
            return new
        new.destroy()
        return None

    def next_sigma(self, move: Move) -> float:
        """Enough to have shortened the step so; or else, the curvature that the model lacked."""
        base, new, sigma = self._base, move.to, self._sub.terms.sigma
        ops, alpha = base.system.operators, base.system.cost.alpha
        if self._predicted <= self._merit.noise or not (square := ops.M.norm(new.u - base.u) ** 2):
            return sigma
        if move.length < 1:
            return (
                sigma
                + (1 / move.length - 1) * self._predicted / ops.M.norm(self.proposal.step) ** 2
            )
        if not sigma:
            return sigma
        true, dy = self._merit.decrease(new.system, new.u, new.y), new.y - base.y
        lacking = 2 * (self._modelled(new.u, new.y) - true) / square
        if lacking > sigma / 2:
            return sigma
        own = global_sum(self._comm, dy @ (ops.Mo @ dy))[0] + 2 * self._sub.added_curvature(dy)
        is_needless = sigma < (alpha + own / square) / DECAY
        return 0.0 if is_needless else max(lacking, sigma / DECAY)
