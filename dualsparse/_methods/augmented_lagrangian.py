"""An augmented Lagrangian for the constraints, with about one Newton step for each subproblem.

It starts from the optimum for a held multiplier, with a penalty so low that it hardly moves that,
and raises it as fast as Newton's method keeps up. A subproblem that fails begins again with a lower
penalty or a proximal term on the control; with enough of both it is linear.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from dualsparse._discrete.system import Point
from dualsparse._methods.base import Task
from dualsparse._methods.feasibility import inner_box, ranges, true_state, violation
from dualsparse._methods.infeasibility import refuse_if_proven
from dualsparse._methods.margin import Margin
from dualsparse._methods.penalised_newton import Iterate, PenalisedNewton, Step, Subproblem, respond
from dualsparse._parallel import Array, global_max, global_sum
from dualsparse._records.memory import Memory, Notes, attributes

# Penalties are those of the smoothest mode, beside the L² cost of the control that moves it. The
# first hardly moves the plain optimum.
_FIRST_PENALTY, _HIGHEST_START, _HIGHEST = 100.0, 1e6, 1e18
_FIRST_CHANGE = 0.3  # of a held multiplier
# A subproblem's mismatch as a share of the way that it went: after a long step, after any, and for
# a penalty that is far too low.
_SOLVED, _SURELY_SOLVED, _EASY = 0.7, 0.4, 0.1
_FAST, _SLOW = 0.15, 0.7  # contractions from one subproblem to the next
_SETBACKS = 3  # rises of the mismatch after which a subproblem has failed
_CRAWL = 3e-3  # the product of step lengths at which it has
_LONGEST_TAIL = 100  # the most subproblems like the last that the error is taken to be worth
_REMEMBERED = (
    *("residual", "_penalty", "_damping", "_last_move", "_contraction", "_leniency"),
    *("_is_repeat", "_taken", "_is_solved", "_lengths", "_setbacks", "_least_mismatch"),
)


class AugmentedLagrangian:
    name = "augmented Lagrangian"
    patience = 40

    def __init__(self, task: Task, y: Array, p: Array, nu: Array) -> None:
        constraints, cost = task.system.constraints, task.system.cost
        self._task, self._newton = task, PenalisedNewton(task)
        volumes = task.system.operators.A.volumes
        self._margin = Margin(task.tol, may_widen=task.final_alpha is None)
        # The bounds on the state together count as one row.
        volume = global_sum(constraints.comm, volumes @ constraints.state_bounds.limited)[0]
        shares = volumes / (volume or task.solvers.sizes.volume)
        shares = constraints.joined(shares, np.ones(len(constraints.rows)))
        self._unit = shares * cost.alpha / task.scales.sensitivities**2

        origin = Iterate(y, p, nu, respond(task, cost, p, nu))
        self._penalty, self._damping = self._first_penalty(origin), 1.0  # the second multiplies α
        self._last_move: float | None = None
        self._leniency = 1.0  # a factor on the mismatch at which a subproblem counts as solved
        self._contraction, self.residual, self.state = 1.0, 1.0, y
        self._begin(origin)

    @classmethod
    def resumed(cls, task: Task, notes: Notes) -> Self:
        constraints, cost = task.system.constraints, task.system.cost

        def iterate(prefix: str) -> Iterate:
            y, p, nu = (notes.states[prefix + name] for name in ("y", "p", "nu"))
            nu = constraints.joined(nu, np.array(notes.values[prefix + "eta"]))
            u = notes.controls[prefix + "u"]
            return Iterate(y, p, nu, replace(respond(task, cost, p, nu), u=u, Mu=cost.M @ u))

        now = iterate("")
        self = cls(task, now.y, now.p, now.nu)
        notes.restore(self, _REMEMBERED)
        notes.restore(self._newton, PenalisedNewton.REMEMBERED)
        notes.restore(self._margin, Margin.REMEMBERED)
        self._begin(iterate("origin_"))
        self._iterate = replace(now, response=respond(task, self._sub.cost, now.p, now.nu))
        notes.restore(self, _REMEMBERED)  # again, as `_begin` has reset the subproblem's own
        return self

    @property
    def memory(self) -> Memory:
        values = attributes(self, _REMEMBERED) | attributes(self._margin, Margin.REMEMBERED)
        values |= attributes(self._newton, PenalisedNewton.REMEMBERED)
        states, controls = dict[str, Array](), {}
        for prefix, iterate in (("", self._iterate), ("origin_", self._sub.origin)):
            nu, values[prefix + "eta"] = self._task.system.constraints.split(iterate.nu)
            states |= {prefix + "y": iterate.y, prefix + "p": iterate.p, prefix + "nu": nu}
            controls[prefix + "u"] = iterate.response.u
        return {self.name: Notes(values, states, controls)}

    def _first_penalty(self, at: Iterate) -> float:
        """With a held multiplier, one that would change it by a modest share."""
        constraints, box = self._task.system.constraints, self._task.system.constraints.box
        values = constraints.values(at.y, at.response.u)
        ends = np.where(at.nu > 0, box.upper, box.lower)
        misses = np.abs(np.where(at.nu != 0, values - ends, box.excess(values)))
        sizes = self._task.scales.sensitivities
        held, change = global_sum(
            constraints.comm, sizes @ np.abs(at.nu), sizes @ (self._unit * misses)
        )
        wanted = _FIRST_CHANGE * held / change if change else 0.0
        return min(max(wanted, _FIRST_PENALTY), _HIGHEST_START)

    def _begin(self, origin: Iterate, again: bool = False) -> None:
        plain, u = self._task.system.cost, origin.response.u
        alpha = self._damping * plain.alpha
        p_shift = (alpha - plain.alpha) * u + (0.0 if plain.p_shift is None else plain.p_shift)
        cost = replace(plain, alpha=alpha, p_shift=p_shift)
        box = inner_box(self._task, self._margin.share, origin.y, u)
        self._sub = Subproblem(box, origin, self._penalty * self._unit, cost)
        self._iterate = replace(origin, response=respond(self._task, cost, origin.p, origin.nu))
        self._is_repeat, self._taken, self._is_solved = again, 0, False
        self._lengths, self._setbacks, self._least_mismatch = 1.0, 0, math.inf

    def step(self) -> None:
        if self._is_solved:
            self._begin(self._iterate)
        task = self._task
        aim = task.tol * task.norm(self.control) / self._damping
        step = self._newton.step(self._sub, self._iterate, not self._taken, 0.003 * aim)
        self._iterate, self.state, self._taken = step.iterate, step.iterate.y, self._taken + 1
        allowed = (_SOLVED if step.length >= 0.8 else _SURELY_SOLVED) * step.distance
        if step.mismatch <= max(self._leniency * allowed, 0.01 * aim):
            self._judge(step)
            self._is_solved = True
            self._raise_penalty(step)
            return
        self.residual = max(self.residual, 2 * task.tol)
        self._lengths *= step.length
        self._setbacks += step.mismatch >= self._least_mismatch
        self._least_mismatch = min(self._least_mismatch, step.mismatch)
        if self._lengths < _CRAWL:
            self._penalty, self._damping = self._penalty / 2, self._damping * 10
            self._begin(self._sub.origin)
        elif self._setbacks == _SETBACKS:
            self._penalty /= 5
            self._begin(self._sub.origin, again=True)

    def _judge(self, step: Step) -> None:
        """Set the residual, after the step that has solved a subproblem."""
        task, old, new, u = self._task, self._sub.origin, step.iterate, self.control
        ops = task.system.operators
        # How far each constraint is from a limit that it breaks, or that its multiplier claims.
        moves = (new.nu - old.nu) / self._sub.penalty
        move = math.sqrt(global_sum(ops.comm, self._unit @ moves**2)[0])
        if self._last_move is not None:
            self._contraction = move / self._last_move if self._last_move else float(move > 0)
        self._last_move = move

        tail = min(self._contraction, 1) / max(1 - self._contraction, 1 / _LONGEST_TAIL)
        error = max(tail, self._damping) * step.control_distance + step.mismatch
        worst = global_max(ops.comm, np.abs(moves) / ranges(task, new.y, u))
        self.residual = max(error / task.norm(u), 2 * worst)
        if self.residual <= task.tol:
            self.state = true_state(task, self.state, u)
            self.residual = max(self.residual, violation(task, self.state, u))
            missed = violation(task, self.state, u, of_equalities=False)
            if self.residual <= task.tol and self._margin.widens(missed):
                self.residual, self._last_move = 2 * task.tol, None
        elif self._contraction > 0.5:
            refuse_if_proven(task, new.y, u, new.nu - old.nu, ops.E.restrict(old.p - new.p))

    def _raise_penalty(self, step: Step) -> None:
        """Any damping takes half of the change."""
        if self._contraction < _FAST or self._last_move is None:
            self._damping = max(self._damping / 3, 1.0)
            return
        # With an exact origin, the multiplier's share of the step would be the contraction. If it
        # is far less, the origin's error is to blame, and a higher penalty would hide more of it.
        of_multiplier = step.distance**2 - step.control_distance**2
        is_far_less = of_multiplier < _FAST * min(self._contraction, 1) * step.distance**2
        if is_far_less and self._damping == 1:
            self._leniency *= _EASY
            return
        was_easy = self._taken == 1 and step.mismatch <= _EASY * step.distance
        growth = 3.0 if self._taken <= 3 and not self._is_repeat else 2.0
        if was_easy and self._contraction > _SLOW:
            growth = 10.0
        if self._damping > 1:
            growth = math.sqrt(growth)
            self._damping = max(self._damping / growth, 1.0)
        self._penalty = min(self._penalty * growth, _HIGHEST)

    @property
    def linear_iterations(self) -> int:
        return self._newton.linear_iterations

    @property
    def point(self) -> Point:
        new = self._iterate
        nu = self._sub.box.admissible(new.nu)
        return Point(new.y, new.p, new.response.lam, new.response.m, nu=nu)

    @property
    def control(self) -> Array:
        return self._iterate.response.u
