"""Gauss–Newton: linearize at the present state, solve that problem, and find the new true state.

A step that does not lower the merit is shortened, and the next problem gets a proximal term. Limits
that a linearization cannot meet give way. Steps that shrink slowly are accelerated, and if that
goes on, the problems get the equation's second derivative.
"""

import math
import sys
from dataclasses import astuple, dataclass, replace
from itertools import count, takewhile

import numpy as np

from dualsparse._driver.certificate import Certificate, certify
from dualsparse._driver.loop import Stagnation
from dualsparse._driver.settings import Settings
from dualsparse._errors import InfeasibleError
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.base import recalled
from dualsparse._methods.feasibility import ATTEMPTS, WIDEST_MARGIN
from dualsparse._nonlinear.anderson import Anderson, Proposal
from dualsparse._nonlinear.curvature import convex_part
from dualsparse._nonlinear.line_search import DECAY, LineSearch, Move
from dualsparse._nonlinear.states import Linearization, States
from dualsparse._nonlinear.subproblem import Subproblem, Terms
from dualsparse._parallel import Array, global_max
from dualsparse._records.memory import Memory, Notes
from dualsparse._records.result import Start

_OWNER = "Gauss-Newton"
_FIRST_ERROR = 0.02  # of the first state, which may be one at which the Jacobian is singular
_NEAR = 0.3  # of the control; longer steps say little of the curvature at the optimum
_MOST_SETBACKS = 3  # steps that are shortened or slow, before the second derivative pays
_LEAST_RESTORED = 2**-7  # if a linearization cannot mend this share of a violation, none will
_PATIENCE = 5  # linearizations
_LOCAL = (
    "The state is nonlinear, so this holds near the control that breaks the limits least; a very "
    "different one is not ruled out"
)


@dataclass
class Course:
    """How it has gone so far."""

    error: float  # an estimate, after the last step
    setbacks: int = 0
    was_mixed: bool = False
    margin: float = 0.0  # inside the limits, as a share of their ranges
    attempts: int = ATTEMPTS  # to end inside them


class GaussNewton:
    """An `Optimiser`. A step is one of the linearized problem's method, and then perhaps its own.

    Its control and state always belong together under the nonlinear equation.
    """

    def __init__(self, states: States, settings: Settings, start: Start | None) -> None:
        self._states, self._settings, self._start = states, settings, start
        self._cost, self._is_affine = states.system.cost, states.equation.is_affine
        self._course = Course(2 * settings.tol if self._is_affine else 1.0)
        self._terms, self._anderson, self._stagnation = (
            Terms(),
            Anderson(self._cost.M),
            Stagnation(),
        )
        self._sub: Subproblem | None = None
        self._gap: float | None = None  # of the problem that led to the base, if that is the answer
        self._refusal, self._earlier_iterations, self._is_stuck = "", 0, False
        self._ahead: Linearization | None = None
        self._base = self._first_base(start)
        self._is_cold = self._start is None and not self._is_affine
        try:
            if self._start and (notes := recalled(start, _OWNER)):
                self._resume(self._start, notes)
            self._posed()
        except BaseException:
            self.destroy()
            raise

    def _first_base(self, start: Start | None) -> Linearization:
        states, cost = self._states, self._cost
        if start is not None:
            notes, u = recalled(start, _OWNER), np.clip(start.control, cost.lower, cost.upper)
            guess = notes.states["at"] if notes else start.state
            if base := states.trial(
                u, guess, _FIRST_ERROR * global_max(cost.M.comm, np.abs(guess))
            ):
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
        if not self._is_ready(sub):
            return
        if self._ahead is not None:
            self._leap(sub)
        elif not self._looks_ahead(sub):
            self._advance(sub)

    def _looks_ahead(self, sub: Subproblem) -> bool:
        """A cold start's first step predicts a state near the final one, but not its control.

        So it is not taken. The equation is linearized at that state, whatever it would take.
        """
        is_cold, self._is_cold, method = self._is_cold, False, sub.method
        if (
            is_cold
            and sub.terms.restored == 1
            and sub.relative(method.control - self.control) > _NEAR
        ):
            self._ahead = self._states.trial(method.control, method.state, math.inf)
        if self._ahead is not None:
            self._pose_next(sub, self._ahead)
        return self._ahead is not None

    def _leap(self, sub: Subproblem) -> None:
        """The answer there is a better start, if it has a state."""
        if new := LineSearch(self._states, sub).whole_step():
            self._pose_next(sub, new)
            self._base.destroy()
            self._base = new
        self._drop_ahead(self._start if new else None)

    def _drop_ahead(self, start: Start | None) -> None:
        if self._ahead is not None:
            self._ahead.destroy()
        self._ahead = None
        self._drop_subproblem(start)

    def _pose_next(self, sub: Subproblem, at: Linearization) -> None:
        if at is not sub.base and self._gap is None:
            at.solvers.adopt_basis(sub.base.solvers)
        self._drop_subproblem(Start(self.point, at.u, at.y, self._cost.alpha, self.name))

    def _is_ready(self, sub: Subproblem) -> bool:
        is_over = sub.is_solved or sub.has_stalled
        return is_over or (not self._is_affine and sub.is_close)

    def _posed(self) -> Subproblem:
        while self._sub is None:
            base, equation = self._ahead or self._base, self._states.equation
            try:
                self._sub = Subproblem(
                    base, equation.stack, self._terms, self._settings, self._start
                )
                self._show(self._sub)
            except InfeasibleError as error:
                self._give_way(error)
        return self._sub

    def _show(self, sub: Subproblem) -> None:
        self.name, self.point = sub.method.name, sub.point
        self.linear_iterations = self._earlier_iterations + sub.method.linear_iterations
        self.residual = max(self._course.error, sub.method.residual)

    def _give_way(self, error: InfeasibleError) -> None:
        terms = self._terms
        if self._is_affine:
            raise error
        if self._ahead is not None:
            self._drop_ahead(None)
            return
        if terms.restored == 1 or not self._refusal:
            self._refusal = str(error)
        if terms.restored <= _LEAST_RESTORED:
            raise InfeasibleError(f"{self._refusal}. {_LOCAL}") from None
        restored = terms.restored / 2 if terms.margins is None else terms.restored
        self._terms, self._anderson.proposals = replace(terms, restored=restored, margins=None), []
        self._drop_subproblem(self._start and replace(self._start, memory={}))

    def _drop_subproblem(self, start: Start | None) -> None:
        if self._sub is not None:
            self._earlier_iterations += self._sub.method.linear_iterations
        self._sub, self._start = None, start

    def _advance(self, sub: Subproblem) -> None:
        """Take the subproblem's step, and judge the result."""
        tol, search = self._settings.tol, LineSearch(self._states, sub)
        error, mixed = 0.0 if self._is_affine else search.error(), self._mixed(sub, search.proposal)
        if mixed is not None and self._cost.alpha:  # the steps that are to come add up to this
            error = max(error, sub.relative(mixed[0] - self._base.u))
        may_end = error <= tol and sub.is_solved and sub.terms.restored == 1
        final = sub.certificate() if may_end else None
        if final is not None and sub.terms.sigma:  # a damped step is short anywhere
            error = max(error, tol * sub.excess_gap(final))
            final = final if error <= tol else None
        if (move := search.move(mixed, final)) is None:
            self._is_stuck = True
            return
        new = move.to
        error = max(error, sub.method.residual, 0.0 if self._is_affine else search.error_after(new))
        if final is not None and move.length == 1 and error <= tol and self._is_inside(search, new):
            self._gap = final.gap
        else:
            error = max(error, 2 * tol)
            self._adapt(search, move, was_slow=mixed is not None)
        if _TRACE:
            print(
                f"  GN err {error:.2e} len {sub.relative(search.proposal.step):.2e} t {move.length:.2g} mixed {mixed is not None}/{move.is_mixed} pred {search._predicted:.2e} J {search._merit.objective:.8e} sigma {sub.terms.sigma:.1e} D {sub.terms.curvature is not None} rest {sub.terms.restored} inner {sub.method.residual:.1e} {self.name} {sub.method.linear_iterations} viol {search.violation(new, True):.1e} {sub.has_stalled}"
            )
        self.residual = self._course.error = error
        self._is_stuck = bool(self._stagnation.verdict(error, _PATIENCE))
        self._pose_next(sub, new)
        if new is not self._base:
            self._base.destroy()
            self._base = new

    def _mixed(self, sub: Subproblem, proposal: Proposal) -> tuple[Array, Array] | None:
        """An accelerated control with a guess at its state, if the steps shrink slowly."""
        anderson, length = self._anderson, sub.relative(proposal.step)
        if not 0 < length <= _NEAR or sub.terms.restored < 1:
            anderson.proposals = []
            return None
        anderson.add(proposal)
        if not (anderson.is_slow() or (self._course.was_mixed and len(anderson.proposals) > 1)):
            return None
        u, y = anderson.mixed()
        return np.clip(u, self._cost.lower, self._cost.upper), y

    def _is_inside(self, search: LineSearch, new: Linearization) -> bool:
        """If the true state is just outside a limit, the next problem aims further inside."""
        course, missed = self._course, search.violation(new, of_equations=False)
        if self._is_affine or not (missed and course.attempts):
            return True
        widest = WIDEST_MARGIN * self._settings.tol / max(search.leverage, 1.0)
        course.margin = min(2 * (course.margin + missed), widest)
        course.attempts -= 1
        self._terms = replace(self._terms, margins=course.margin * search.ranges)
        return False

    def _adapt(self, search: LineSearch, move: Move, was_slow: bool) -> None:
        """Set the terms of the next problem."""
        course, old, new, anderson = self._course, self._terms, move.to, self._anderson
        course.setbacks += was_slow or move.length < 1
        course.was_mixed, curvature = move.is_mixed, None
        if course.setbacks >= _MOST_SETBACKS:
            curvature = convex_part(new.system, self._states.equation, new.y, self.point.p)
        # A mixed step is smooth, and says little of the curvature that σ has to match.
        sigma = old.sigma if move.is_mixed and not anderson.is_full else search.next_sigma(move)
        is_first = old.curvature is None and curvature is not None
        if is_first or sigma != old.sigma:  # the steps are then those of another iteration
            anderson.proposals = []
        elif was_slow and not move.is_mixed:
            del anderson.proposals[:-1]
        restored = min(2 * old.restored, 1.0)
        self._terms = Terms(sigma / DECAY**is_first, restored, old.margins, curvature)

    @property
    def patience(self) -> int:
        """It watches its own progress, as its residual rests while a subproblem is solved."""
        return -1 if self._is_stuck else sys.maxsize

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
        terms, proposals = self._terms, self._anderson.proposals
        values = {"course": list(astuple(self._course)), "terms": [terms.sigma, terms.restored]}
        states, controls = {"at": self._base.at}, {}
        if terms.curvature is not None:
            states["curvature"] = terms.curvature
        for k, each in enumerate(proposals):
            states[f"y{k}"], controls[f"u{k}"], controls[f"step{k}"] = each.y, each.u, each.step
        # Margins and a linearization ahead are not kept, and a method's notes depend on them.
        inner = (
            self._sub.method.memory if self._sub and terms.margins is self._ahead is None else {}
        )
        if self._sub and inner:
            states["y"], controls["u"] = self._sub.method.state, self._sub.method.control
        return inner | {_OWNER: Notes(values, states, controls)}

    def _resume(self, start: Start, notes: Notes) -> None:
        values, states, controls = notes.values, notes.states, notes.controls
        error, setbacks, was_mixed, margin, attempts = values["course"]
        error, (sigma, restored) = max(error, 2 * self._settings.tol), values["terms"]
        self._course = Course(error, int(setbacks), bool(was_mixed), margin, int(attempts))
        self._terms = Terms(sigma, restored, None, states.get("curvature"))
        self._anderson.proposals = [
            Proposal(controls[f"u{k}"], states[f"y{k}"], controls[f"step{k}"])
            for k in takewhile(lambda k: f"u{k}" in controls, count())
        ]
        if "u" in controls:
            self._start = replace(start, control=controls["u"], state=states["y"])
        else:
            self._start = replace(start, memory={})

    def destroy(self) -> None:
        self._drop_ahead(None)
        self._base.destroy()


import os

_TRACE = os.environ.get("TRACE")
