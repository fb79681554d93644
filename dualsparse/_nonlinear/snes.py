"""Newton's method for one block of a nonlinear equation: PETSc's SNES on our linear solvers."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.equation import Block
from dualsparse._discrete.state import SteadyOperator
from dualsparse._errors import InputError
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_max
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._petsc.options import PREFIX, applied

_FORCING = 1e-4  # of a correction; a looser one need not lower the residual
_ROUNDING = 1e-7  # of the state; so small a correction is good, even if no residual shows it
_NEAR = 1e-4  # of the state; within it, Newton's method needs no search
_OUTSIDE = 1e3  # times the last residual stands in for one that is not finite, so the search cuts
_LARGEST = 1e75  # of a residual that counts as finite; the search squares its squares
# Where a thin body bends, any step stretches it and raises the residual, although whole steps
# converge. So these take over from backtracking after so many steps of at most this length.
_LINE_SEARCHES, _MOST_SHORT_STEPS, _SHORT = ("bt", "basic"), 5, 0.2
_OPTIONS: dict[str, Any] = {"snes_type": "newtonls", "snes_stol": 0}
if PETSc.Sys.getVersion() < (3, 24):  # it would cap a step's norm at 10⁸, which pascals exceed
    _OPTIONS["snes_linesearch_maxstep"] = 1e300


class NoState(Exception):
    """Newton's method has not found a solution. The message says how it ended."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """N and its Jacobian at the last iterate, and the state that these give."""

    at: Array
    value: Array
    jacobian: SteadyOperator
    state: Array


def solve_block(
    block: Block,
    load: Array,
    guess: Array,
    solvers: LinearSolvers,
    allowed: Callable[[float], float],
    most_steps: int,
) -> Tangent:
    """N(y) = load, until a correction is below what is `allowed` for a state of that size.

    The caller discards the Jacobian, through `solvers.by_matrix`.
    """
    newton, comm = _Newton(block, load, solvers, allowed), solvers.operators.comm
    user = {name: value for name, value in solvers.user.items() if name.startswith("snes_")}
    with ExitStack() as held:

        def own[T](item: T) -> T:
            held.callback(item.destroy)  # type: ignore[attr-defined]
            return item

        held.callback(newton.discard)
        x = own(PETSc.Vec().createWithArray(guess.copy(), (guess.size, None), comm=comm))
        shell = own(PETSc.Mat().createPython((x.getSizes(),) * 2, _Shell(newton), comm=comm))
        shell.setUp()
        snes = own(PETSc.SNES().create(comm))
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(newton.residual, own(x.duplicate()))
        snes.setJacobian(newton.linearize, shell)
        snes.setConvergenceTest(lambda *_: 0)  # a correction of zero ends it
        ksp = own(snes.getKSP())
        ksp.setOptionsPrefix(PREFIX + "correction_")
        ksp.setType("preonly")
        pc = own(ksp.getPC())
        pc.setType("python")
        pc.setPythonContext(_Shell(newton))
        newton.begin(guess)
        for search in _LINE_SEARCHES:
            options = _OPTIONS | {"snes_linesearch_type": search, "snes_max_it": most_steps}
            _configure(snes, options | user)
            snes.solve(None, x)
            if not newton.needs_whole_steps:
                break
            newton.short_steps = 0
        return newton.outcome()


def _configure(snes: PETSc.SNES, options: dict[str, Any]) -> None:
    with applied(options, PREFIX):
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc cannot set up SNES; check petsc_options.\n{error}") from None


class _Newton:
    """What SNES calls. It stops on the size of the correction, which has the units of the state.

    No exception passes through PETSc: it is kept, and the correction is zero.
    """

    def __init__(
        self, block: Block, load: Array, solvers: LinearSolvers, allowed: Callable[[float], float]
    ) -> None:
        self._block, self._load, self._allowed = block, load, allowed
        self._comm, self._by_matrix = solvers.operators.comm, solvers.by_matrix
        self._jacobian: SteadyOperator | None = None
        self._failure: BaseException | None = None
        self._error = self._size = 0.0
        self._steps = self.short_steps = 0

    def begin(self, guess: Array) -> None:
        self._evaluated = guess, self._block.value(guess)
        self._linearize(guess)
        assert self._jacobian is not None
        self._weights = 1 / np.sqrt(np.abs(self._jacobian.diagonal))  # every material counts alike

    def _value_at(self, y: Array) -> Array:
        if global_max(self._comm, 1.0 * (y != self._evaluated[0])):
            self._evaluated = y.copy(), self._block.value(y)
        return self._evaluated[1]

    def _is_finite(self, value: Array) -> bool:
        return not global_max(self._comm, np.where(np.abs(value) < _LARGEST, 0.0, 1.0))

    def _linearize(self, y: Array) -> None:
        self.discard()
        self._at, self._value = y.copy(), self._value_at(y)
        if not self._is_finite(self._value) or (jacobian := self._block.jacobian(y)) is None:
            raise NoState("Newton's method met a state at which operator is not finite or elliptic")
        self._jacobian = jacobian
        self._correction = self._by_matrix.of_jacobian(jacobian).solve(
            self._value - self._load, _FORCING
        )
        self._error, self._size = (global_max(self._comm, np.abs(x)) for x in (self._correction, y))

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        value = self._value_at(x.array_r)
        if self._is_finite(value):
            out.array_w[:] = self._weights * (value - self._load)
        else:
            out.array_w[:] = _OUTSIDE * self._weights * (self._value - self._load)

    def linearize(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        try:
            if moved := global_max(self._comm, np.abs(x.array_r - self._at)):
                self._steps += 1
                self.short_steps += moved <= _SHORT * self._error
                self._linearize(x.array_r)
        except BaseException as error:
            self._failure = error

    @property
    def _is_over(self) -> bool:
        return self._failure is not None or self._error <= self._allowed(self._size)

    @property
    def _has_short_steps(self) -> bool:
        return not self._is_over and self.short_steps >= _MOST_SHORT_STEPS

    @property
    def needs_whole_steps(self) -> bool:
        """Also if the search has failed so near the solution that rounding hides the residual."""
        is_near = not self._is_over and self._error <= _NEAR * self._size
        return self._has_short_steps or is_near

    def correction(self) -> Array | float:
        return 0.0 if self._is_over or self._has_short_steps else self._correction

    def times(self, x: Array) -> Array | float:
        return 0.0 if self._jacobian is None else self._weights * (self._jacobian @ x.copy())

    def outcome(self) -> Tangent:
        if self._failure is not None:
            raise self._failure
        if not (self._is_over or self._error <= _ROUNDING * self._size):
            raise NoState(
                f"after {self._steps} steps, Newton's method still asked for a change of "
                f"{self._error:.2g} in a state of size {self._size:.2g}"
            )
        assert self._jacobian is not None
        jacobian, self._jacobian = self._jacobian, None
        return Tangent(self._at, self._value, jacobian, self._at - self._correction)

    def discard(self) -> None:
        if self._jacobian is not None:
            self._by_matrix.discard(self._jacobian)
        self._jacobian = None


class _Shell:
    """The Jacobian and its inverse, as PETSc asks for them."""

    def __init__(self, newton: _Newton) -> None:
        self._newton = newton

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self._newton.times(x.array_r)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self._newton.correction()


FAILURES = NoState, LinearSolveError
