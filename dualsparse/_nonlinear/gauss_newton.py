"""Gauss–Newton: linearize at the present state, solve that problem, and find the new true state.

A step that does not lower the merit is shortened, and the next problem gets a proximal term. Limits
that a linearization cannot meet give way. Where the steps shrink slowly, they are accelerated.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from dualsparse._driver.certificate import Certificate, certify
from dualsparse._driver.loop import Stagnation
from dualsparse._driver.settings import Settings
from dualsparse._errors import InfeasibleError
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.base import recalled
from dualsparse._methods.feasibility import ranges, violation
from dualsparse._nonlinear.anderson import Anderson, Proposal
from dualsparse._nonlinear.line_search import LineSearch, Move
from dualsparse._nonlinear.states import Linearization, States
from dualsparse._nonlinear.subproblem import Subproblem
from dualsparse._parallel import Array, global_max
from dualsparse._records.memory import Memory, Notes
from dualsparse._records.result import Start

_OWNER = "Gauss-Newton"
_FIRST_ERROR = 0.02  # of the first state, which may be one at which the Jacobian is singular
_SLOW, _VERY_SLOW = 0.1, 0.5  # steps that shrink by less are accelerated
_NEAR = 0.3  # of the control; longer steps say little of the curvature at the optimum
_LEAST_RESTORED = 2**-7  # if a linearization cannot mend this share of a violation, none will
_PATIENCE = 5  # linearizations
_WIDEST_MARGIN, _ATTEMPTS = 0.3, 3  # as for a linear state


@dataclass
class Safeguards:
    sigma: float = 0.0  # of the proximal term
    restored: float = 1.0  # the share of the violations that a step must mend
    margin: float = 0.0  # inside the limits, as a share of their ranges
    attempts: int = _ATTEMPTS  # to end inside them
    was_mixed: bool = False  # whether the last step was an accelerated one
    estimate: float = 1.0  # of the error after the last step


class GaussNewton:
    """An `Optimiser`. A step is one of the linearized problem's method, and then perhaps its own.

    Its control and state always belong together under the nonlinear equation.
    """

    def __init__(self, states: States, settings: Settings, start: Start | None) -> None:
        self._states, self._settings, self._start = states, settings, start
        self._cost, self._is_affine = states.system.cost, states.equation.is_affine
        self._guards = Safeguards(estimate=settings.tol * 2 if self._is_affine else 1.0)
        self._anderson, self._stagnation = Anderson(self._cost.M), Stagnation()
        self._margins: Array | None = None
        self._sub: Subproblem | None = None
        self._gap: float | None = None  # of the problem that led to the base, if it is the answer
        self._earlier_iterations, self.patience = 0, 10**9
        self._base = self._first_base(start)
        try:
            if notes := recalled(start, _OWNER):
                self._resume(notes)
            self._posed()
        except BaseException:
            self.destroy()
            raise

    def _first_base(self, start: Start | None) -> Linearization:
        states, cost = self._states, self._cost
        if start is not None:
            notes, u = recalled(start, _OWNER), np.clip(start.control, cost.lower, cost.upper)
            guess = notes.states["at"] if notes else start.state
            error = _FIRST_ERROR * global_max(cost.M.comm, np.abs(guess))
            if base := states.trial(u, guess, error):
                return base
            self._start = None  # the answer to another problem need not have a state in this one
        return states.exact(None, None, _FIRST_ERROR)

    def step(self) -> None:
        sub = self._posed()
        try:
            if not self._is_ready(sub):
                sub.step()
        except InfeasibleError as error:
            self._give_way(error)
            return
        self._show(sub)
        if self._is_ready(sub):
            self._advance(sub)

    def _is_ready(self, sub: Subproblem) -> bool:
        return sub.is_solved or sub.verdict is not None or (not self._is_affine and sub.is_close)

    def _posed(self) -> Subproblem:
        while self._sub is None:
            guards = self._guards
            try:
                terms = guards.sigma, guards.restored, self._margins
                self._sub = Subproblem(self._base, self._settings, self._start, *terms)
                self._show(self._sub)
            except InfeasibleError as error:
                self._give_way(error)
        return self._sub

    def _show(self, sub: Subproblem) -> None:
        self.name, self.point = sub.method.name, sub.point
        self.linear_iterations = self._earlier_iterations + sub.method.linear_iterations
        self.residual = max(self._guards.estimate, sub.method.residual)

    def _give_way(self, error: InfeasibleError) -> None:
        guards = self._guards
        if self._is_affine and self._margins is None:
            raise error
        if guards.restored <= _LEAST_RESTORED:
            raise InfeasibleError(f"{self._refusal}. {_LOCAL}") from None
        if self._margins is None or guards.restored < 1:
            guards.restored /= 2
        self._refusal = str(error)
        self._margins, guards.margin, self._anderson.proposals = None, 0.0, []
        self._drop_subproblem(self._start and replace(self._start, memory={}))

    def _drop_subproblem(self, start: Start | None) -> None:
        if self._sub is not None:
            self._earlier_iterations += self._sub.method.linear_iterations
        self._sub, self._start = None, start

    def _advance(self, sub: Subproblem) -> None:
        """Take the subproblem's step, and judge the result."""
        tol, guards, search = self._settings.tol, self._guards, LineSearch(self._states, sub)
        length, mixed = sub.relative(search.proposal.step), self._mixed(sub, search.proposal)
        error = min(search.error(), 1.0) if not self._is_affine else 0.0
        if mixed is not None:  # the steps that are still to come add up to this
            error *= max(sub.relative(mixed[0] - self._base.u) / length, 1.0)
        may_end = error <= tol and sub.is_solved and guards.restored == 1
        certificate = sub.certificate() if may_end else None
        if certificate is not None:
            error = max(error, tol * sub.excess_gap(certificate) * bool(guards.sigma))
            may_end = error <= tol
        move = search.move(None if may_end else mixed, certificate if may_end else None)
        if move is None:
            self.patience = -1
            return
        new = move.to
        estimate = max(error, sub.method.residual, violation(sub.method.task, new.y, new.u))
        if not (may_end and move.length == 1 and self._is_inside(sub, new, estimate)):
            estimate = max(estimate, 2 * tol)
        self._gap = certificate.gap if certificate and estimate <= tol else None
        self._damp(move)
        if _TRACE:
            print(
                f"  GN err {error:.2e} len {length:.2e} t {move.length:.2g} mixed {mixed is not None}/{move.is_mixed} pred {search.predicted:.2e} J {search._merit.objective:.8e} sigma {guards.sigma:.1e} rest {guards.restored} inner {sub.method.residual:.1e} {self.name} {sub.method.linear_iterations} viol {violation(sub.method.task, new.y, new.u):.1e} {sub.verdict}"
            )
        guards.restored, guards.estimate = min(2 * guards.restored, 1.0), estimate
        self.residual = estimate
        if self._stagnation.verdict(estimate, _PATIENCE):
            self.patience = -1
        self._drop_subproblem(Start(self.point, new.u, new.y, self._cost.alpha, self.name))
        if new is not self._base:
            self._base.destroy()
            self._base = new

    def _mixed(self, sub: Subproblem, proposal: Proposal) -> tuple[Array, Array] | None:
        """An accelerated control with a guess at its state, if Gauss–Newton has proved slow."""
        anderson, cost, M = self._anderson, self._cost, self._cost.M
        if sub.relative(proposal.step) > _NEAR or self._guards.restored < 1:
            anderson.proposals = []
            return None
        anderson.add(proposal)
        lengths = [M.norm(each.step) for each in anderson.proposals[-3:]]
        if len(lengths) < 2 or not lengths[-1]:
            return None
        # The first of these steps may still be on the way to quadratic convergence.
        is_slow = lengths[-1] > (_SLOW if len(lengths) > 2 else _VERY_SLOW) * lengths[-2]
        if not (is_slow or self._guards.was_mixed):
            return None
        u, y = anderson.mixed()
        return np.clip(u, cost.lower, cost.upper), y

    def _is_inside(self, sub: Subproblem, new: Linearization, estimate: float) -> bool:
        """If the true state is just outside a limit, the next problem aims further inside."""
        guards, task, box = self._guards, sub.method.task, new.system.constraints.box
        if not new.system.constraints.exist or self._is_affine or estimate > self._settings.tol:
            return True
        task = replace(task, system=new.system)
        if not (
            guards.attempts and (missed := violation(task, new.y, new.u, box.lower < box.upper))
        ):
            return True
        guards.margin = min(2 * (guards.margin + missed), _WIDEST_MARGIN * self._settings.tol)
        self._margins, guards.attempts = (
            guards.margin * ranges(task, new.y, new.u),
            guards.attempts - 1,
        )
        return False

    def _damp(self, move: Move) -> None:
        guards = self._guards
        if move.sigma != guards.sigma or move.is_mixed is False:
            self._anderson.proposals = self._anderson.proposals[-1:] * (move.sigma == guards.sigma)
        guards.sigma, guards.was_mixed = move.sigma, bool(move.is_mixed)

    @property
    def control(self) -> Array:
        return self._base.u

    @property
    def state(self) -> Array:
        return self._base.y

    @property
    def solvers(self) -> LinearSolvers:
        return self._base.solvers

    def certificate(self) -> Certificate:
        base, tol = self._base, self._settings.tol
        u = base.u if self._gap is not None else self._cost.polished(base.u, self.point.lam)
        exact = base if base.is_exact and u is base.u else self._states.exact(u, base.y)
        try:
            found = certify(exact.system, exact.solvers, u, exact.y, self.point, tol)
        finally:
            if exact is not base:
                exact.destroy()
        return found if self._gap is None else replace(found, gap=self._gap)

    @property
    def memory(self) -> Memory:
        states, controls = {"at": self._base.at}, {}
        for k, each in enumerate(self._anderson.proposals):
            states[f"y{k}"], controls[f"u{k}"], controls[f"step{k}"] = each.y, each.u, each.step
        values = asdict(self._guards) | {"proposals": len(self._anderson.proposals)}
        inner = self._sub.method.memory if self._sub else {}
        if self._sub and inner:
            states["y"], controls["u"] = self._sub.method.state, self._sub.method.control
        return inner | {_OWNER: Notes(values, states, controls)}

    def _resume(self, notes: Notes) -> None:
        values, states, controls = dict(notes.values), notes.states, notes.controls
        self._anderson.proposals = [
            Proposal(controls[f"u{k}"], states[f"y{k}"], controls[f"step{k}"])
            for k in range(values.pop("proposals"))
        ]
        self._guards = Safeguards(**values)
        self._guards.estimate = max(self._guards.estimate, 2 * self._settings.tol)
        if start := self._start:
            own = (
                {"control": controls["u"], "state": states["y"]}
                if "u" in controls
                else {"memory": {}}
            )
            self._start = replace(start, **own)

    def destroy(self) -> None:
        self._base.destroy()


_LOCAL = (
    "The state is nonlinear, so this holds near the control that breaks the limits least; a very "
    "different one is not ruled out"
)
import os

_TRACE = os.environ.get("TRACE")
