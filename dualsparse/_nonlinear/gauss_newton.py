"""Gauss–Newton: linearize at the present state, solve that problem, and find the new true state."""

import math
import sys
from dataclasses import replace

import numpy as np

from dualsparse._driver.certificate import Certificate, certify
from dualsparse._driver.loop import Stagnation
from dualsparse._driver.settings import Settings
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.base import recalled
from dualsparse._methods.infeasibility import ProvenInfeasibleError
from dualsparse._nonlinear.line_search import LineSearch
from dualsparse._nonlinear.safeguards import NEAR, Safeguards
from dualsparse._nonlinear.states import Linearization, States
from dualsparse._nonlinear.subproblem import Subproblem
from dualsparse._parallel import Array, global_max
from dualsparse._records.memory import Memory, Notes, attributes
from dualsparse._records.result import Start

_OWNER, _SAFEGUARDS = "Gauss-Newton", "safeguards"
_FIRST_ERROR = 0.02  # of the first state, which may be one at which the Jacobian is singular
_PATIENCE = 5  # linearizations
# At a small α, a slight change in A can leave a warm start worse than none. It gets so many steps.
_TRIAL_STEPS = 3
_REMEMBERED = "_error", "_is_cold", "_is_warm"


class GaussNewton:
    """An `Optimiser`. A step is one of the linearized problem's method, and then perhaps its own.

    Its control and state are those of its *base*, and belong together under the true equation.
    """

    def __init__(self, states: States, settings: Settings, start: Start | None) -> None:
        self._states, self._settings, self._start = states, settings, start
        self._cost, self._is_affine = states.system.cost, states.equation.is_affine
        self._safeguards, self._stagnation = Safeguards(states, settings.tol), Stagnation()
        self._error = 2 * settings.tol if self._is_affine else 1.0  # as the last step showed it
        self._gap: float | None = None  # of the problem that led to the base, if that is the answer
        self._sub: Subproblem | None = None
        self._ahead: Linearization | None = None
        self._earlier_iterations, self._is_stuck = 0, False
        self._base = self._first_base(start)
        # Whether the whole solve has had no start; and whether the present subproblem has one.
        self._is_cold = self._start is None and not self._is_affine
        self._is_warm = self._start is not None and not self._is_affine
        try:
            if self._start and _OWNER in self._start.memory:
                self._resume(self._start)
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
        except ProvenInfeasibleError as error:
            self._relax_limits(error)
            return
        self._show(sub)
        if not self._is_ready(sub):
            if self._is_warm and sub.steps >= _TRIAL_STEPS and sub.method.residual > 1:
                self._drop_subproblem(None)
            return
        if self._ahead is not None:
            self._step_from_ahead(sub)
        elif not self._looks_ahead(sub):
            self._advance(sub)

    def _is_ready(self, sub: Subproblem) -> bool:
        return sub.is_solved or sub.has_stalled or (not self._is_affine and sub.is_close)

    def _posed(self) -> Subproblem:
        while self._sub is None:
            at, stack = self._ahead or self._base, self._states.equation.stack
            try:
                self._sub = Subproblem(
                    at, stack, self._safeguards.terms, self._settings, self._start
                )
                self._show(self._sub)
            except ProvenInfeasibleError as error:
                self._relax_limits(error)
        return self._sub

    def _show(self, sub: Subproblem) -> None:
        self.name, self.point = sub.method.name, sub.point
        self.linear_iterations = self._earlier_iterations + sub.method.linear_iterations
        self.residual = max(self._error, sub.method.residual)

    def _relax_limits(self, error: ProvenInfeasibleError) -> None:
        if self._is_affine:
            raise error
        if self._ahead is None:
            self._safeguards.relax_limits(error, self._base)
            self._drop_subproblem(self._start and replace(self._start, memory={}))
        else:
            self._drop_ahead(None)

    def _looks_ahead(self, sub: Subproblem) -> bool:
        """A cold start's first step predicts a state near the final one, but not its control.

        So it is not taken. The equation is linearized at that state, whatever control it needs.
        """
        is_cold, self._is_cold, u = self._is_cold, False, sub.method.control
        if is_cold and sub.terms.restored == 1 and sub.relative(u - self.control) > NEAR:
            self._ahead = self._states.trial(u, sub.method.state, math.inf)
        if self._ahead is not None:
            self._go_on_at(self._ahead, sub)
        return self._ahead is not None

    def _step_from_ahead(self, sub: Subproblem) -> None:
        """The answer there is a better start, if it has a state."""
        if new := LineSearch(self._states, sub).whole_step():
            self._go_on_at(new, sub)
            self._rebase(new)
        self._drop_ahead(self._start if new else None)

    def _advance(self, sub: Subproblem) -> None:
        """Take the subproblem's step, and judge the result."""
        tol, safeguards = self._settings.tol, self._safeguards
        search = LineSearch(self._states, sub)
        error = 0.0 if self._is_affine else search.error()
        mixed = safeguards.mixed(sub, search.proposal)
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
        if final and move.length == 1 and error <= tol and not safeguards.aims_inside(search, new):
            self._gap = final.gap
        else:
            error = max(error, 2 * tol)
            safeguards.adapt(search, move, self.point.p, was_slow=mixed is not None)
        self.residual = self._error = error
        self._is_stuck = bool(self._stagnation.verdict(error, _PATIENCE))
        self._go_on_at(new, sub)
        self._rebase(new)

    def _go_on_at(self, at: Linearization, sub: Subproblem) -> None:
        if at is not sub.base and self._gap is None:
            at.solvers.adopt_basis(sub.base.solvers)
        self._drop_subproblem(Start(self.point, at.u, at.y, self._cost.alpha, self.name))

    def _rebase(self, new: Linearization) -> None:
        if new is not self._base:
            self._base.destroy()
        self._base = new

    def _drop_subproblem(self, start: Start | None) -> None:
        if self._sub is not None:
            self._earlier_iterations += self._sub.method.linear_iterations
        self._sub, self._start, self._is_warm = None, start, start is not None

    def _drop_ahead(self, start: Start | None) -> None:
        if self._ahead is not None:
            self._ahead.destroy()
        self._ahead = None
        self._drop_subproblem(start)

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
        states, controls, inner = {"at": self._base.at}, {}, {}
        if self._ahead is not None:
            states["ahead"], controls["u_ahead"] = self._ahead.at, self._ahead.u
        if self._sub is not None and self._safeguards.terms.margins is None:
            method = self._sub.method
            inner, states["y"], controls["u"] = method.memory, method.state, method.control
        own = Notes(attributes(self, _REMEMBERED), states, controls)
        return inner | {_OWNER: own, _SAFEGUARDS: self._safeguards.notes}

    def _resume(self, start: Start) -> None:
        notes = start.memory[_OWNER]
        states, controls = notes.states, notes.controls
        notes.restore(self, _REMEMBERED)
        self._safeguards.restore(start.memory[_SAFEGUARDS])
        self._error = max(self._error, 2 * self._settings.tol)
        if "ahead" in states:
            self._ahead = self._states.trial(controls["u_ahead"], states["ahead"], math.inf)
        at = self._ahead or self._base
        inner = {x: each for x, each in start.memory.items() if x not in (_OWNER, _SAFEGUARDS)}
        u, y = controls.get("u", at.u), states.get("y", at.y)
        self._start = (
            replace(start, control=u, state=y, memory=inner) if inner or self._is_warm else None
        )

    def destroy(self) -> None:
        self._drop_ahead(None)
        self._base.destroy()
