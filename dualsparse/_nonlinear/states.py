"""The state of a control under a nonlinear equation, with the linearization there."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from dualsparse._discrete.equation import Equation
from dualsparse._discrete.shifts import times
from dualsparse._discrete.system import Operators, System
from dualsparse._errors import ConvergenceError, InputError
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._nonlinear.snes import FAILURES, NoState, Tangent, solve_block
from dualsparse._parallel import Array, global_max
from dualsparse._profiling import event

EXACT = 1e-7  # of the state's size; Newton's method leaves the square of such a correction
# Of Newton's method. A trial has a good guess, and is cheaper to shorten than to pursue.
_MOST_STEPS, _MOST_TRIAL_STEPS = 100, 20


class StateError(InputError, ConvergenceError):
    """Either the equation has no solution, or Newton's method cannot reach it from the guess."""

    solution = None


@dataclass(frozen=True, eq=False)
class Linearization:
    """`system` is the equation linearized `at` a state, and gives the control `u` the state `y`.

    `error` is the largest difference of the two states. That of y goes as its square.
    """

    system: System
    solvers: LinearSolvers
    u: Array
    y: Array
    at: Array
    error: float
    is_exact: bool
    _others: list[LinearSolvers] = field(default_factory=list)

    def solvers_for(self, operators: Operators) -> LinearSolvers:
        """Its A with another observation."""
        if operators is self.system.operators:
            return self.solvers
        self._others.append(self.solvers.for_operators(operators))
        return self._others[-1]

    def destroy(self) -> None:
        for solvers in (self.solvers, *self._others):
            solvers.destroy()
        for block in self.system.operators.A.blocks:
            self.solvers.by_matrix.discard(block)


class States:
    """The caller destroys each `Linearization`."""

    def __init__(self, system: System, equation: Equation, solvers: LinearSolvers) -> None:
        """The system's f holds the source alone."""
        self.system, self.equation, self._solvers = system, equation, solvers
        self._comm = system.operators.comm

    def trial(self, u: Array, guess: Array, error: float) -> Linearization | None:
        """None if there is no state near the guess."""
        try:
            return self._solved(u, guess, _MOST_TRIAL_STEPS, error, EXACT)
        except FAILURES:
            return None

    def exact(self, u: Array | None, guess: Array | None, share: float = EXACT) -> Linearization:
        """To this share of the state. By default for the least control, from the first guess."""
        cost = self.system.cost
        control = np.clip(0, cost.lower, cost.upper) if u is None else u
        try:
            return self._solved(control, guess, _MOST_STEPS, 0.0, share)
        except FAILURES as error:
            if not isinstance(error, NoState) and (
                self._solvers.has_fallback() or self._solvers.usage.in_effect()
            ):
                raise
            subject = "this control"
            if u is None:
                subject = "the control at the start, which is the least that the bounds allow"
            raise StateError(
                f"no solution of the state equation was found for {subject}: "
                f"{str(error).rstrip('.')}. If it has one, give a first guess nearer to it, as the "
                "values of unknown: T.x.array[:] = 1000, say."
                + " If only other controls have one, pass start=evaluate(problem, such a control)."
                * (u is None)
            ) from None

    @event("StateSolve")
    def _solved(
        self, u: Array, guess: Array | None, most_steps: int, error: float, share: float
    ) -> Linearization:
        ops, stack = self.system.operators, self.equation.stack
        tangents: list[Tangent] = []
        with ExitStack() as on_failure:
            loads = stack.split(self.system.f + ops.E.extend(ops.M @ u))
            guesses = None if guess is None else stack.split(guess)
            for k, block in enumerate(self.equation.blocks):
                load, first = loads[k], block.guess if guesses is None else guesses[k]
                if k and (C := self.equation.capacity) is not None:
                    before = tangents[-1].state
                    load = load + times(C, before)
                    first = before if guesses is None else first + (before - guesses[k - 1])
                allowed = self._allowance(first, error, share)
                load = load / self.equation.weights[k]
                tangents.append(solve_block(block, load, first, self._solvers, allowed, most_steps))
                on_failure.callback(self._solvers.by_matrix.discard, tangents[-1].jacobian)
            on_failure.pop_all()
        return self._joined(u, tangents)

    def _allowance(self, guess: Array, error: float, share: float) -> Callable[[float], float]:
        """The guess counts too, or a state of zero would never be reached."""
        least = global_max(self._comm, np.abs(guess))
        return lambda size: max(error, share * max(size, least))

    def _joined(self, u: Array, tangents: list[Tangent]) -> Linearization:
        system, equation = self.system, self.equation
        ops = replace(system.operators, A=equation.joined([each.jacobian for each in tangents]))
        at, y = (np.concatenate([getattr(x, name) for x in tangents]) for name in ("at", "state"))
        values = equation.stack.scaled(equation.weights, (each.value for each in tangents))
        if equation.capacity is not None:
            for part, before in zip(equation.stack.split(values)[1:], tangents, strict=False):
                part -= times(equation.capacity, before.at)
        linear = replace(system, operators=ops, f=system.f - values + ops.load_of(at))
        error = 0.0 if equation.is_affine else global_max(self._comm, np.abs(y - at))
        is_exact = error <= 2 * EXACT * global_max(self._comm, np.abs(y))
        return Linearization(linear, self._solvers.for_operators(ops), u, y, at, error, is_exact)
