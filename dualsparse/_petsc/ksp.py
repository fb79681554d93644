"""A PETSc KSP that works on arrays and never fails silently."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np

from dualsparse._errors import InputError
from dualsparse._parallel import Array
from dualsparse._petsc.failures import LinearSolveError, diagnose
from dualsparse._petsc.matrix import placed
from dualsparse._petsc.options import PREFIX, Options, applied
from dualsparse._profiling import event


class Solver:
    """`subject` says what is solved, for error messages."""

    def __init__(
        self,
        subject: str,
        options: Options,
        matrix: PETSc.Mat,
        approximation: PETSc.Mat | None = None,
        prefix: str = "",
    ) -> None:
        self.subject = subject
        self._options, self._prefix = options, PREFIX + prefix
        self._x, self._b = matrix.createVecs()
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(matrix, approximation)
        with self._configuring():
            self.ksp.setFromOptions()
        self.set_up()

    @event("LinearSetUp")
    def set_up(self) -> None:
        """Build the preconditioner, or refresh it after the matrix has changed."""
        with self._configuring():
            self.ksp.setUp()
            self.ksp.pc.setUp()
            self.ksp.pc.setUpOnBlocks()

    @contextmanager
    def _configuring(self) -> Iterator[None]:
        try:
            with applied(self._options, self._prefix):
                yield
        except PETSc.Error as error:
            self.destroy()
            raise InputError(
                f"PETSc cannot set up the solver for {self.subject}; check petsc_options.\n{error}"
            ) from None

    @contextmanager
    def _running(self, b: Array, x: Array) -> Iterator[None]:
        try:
            with placed(self._b, b, self._x, x):
                yield
        except PETSc.Error as error:
            raise LinearSolveError(self.subject, f"PETSc reports {error}") from error

    def solve(self, b: Array, guess: Array | None = None) -> Array:
        x = np.zeros_like(b) if guess is None else guess.copy()
        self.ksp.setInitialGuessNonzero(guess is not None)
        with self._running(b, x):
            self.ksp.solve(self._b, self._x)
        if self.ksp.getConvergedReason() < 0:
            raise diagnose(self.subject, self.ksp)
        return x

    def solve_block(self, loads: Array) -> Array:
        """For each row of `loads`. With factors, that is far quicker than one at a time."""
        try:
            self.ksp.setInitialGuessNonzero(False)
            return solve_block(self.ksp, loads)
        except PETSc.Error as error:
            raise LinearSolveError(self.subject, f"PETSc reports {error}") from error

    def precondition(self, b: Array) -> Array:
        x = np.empty_like(b)
        with self._running(b, x):
            self.ksp.pc.apply(self._b, self._x)
        return x

    def destroy(self) -> None:
        for item in (self.ksp, self._x, self._b):
            item.destroy()


def solve_block(ksp: PETSc.KSP, loads: Array) -> Array:
    x, sizes = np.zeros_like(loads), ((loads.shape[1], None), (None, len(loads)))
    blocks = [PETSc.Mat().createDense(sizes, array=a.T, comm=ksp.comm) for a in (loads, x)]
    try:
        ksp.matSolve(*blocks)
    finally:
        for block in blocks:
            block.destroy()
    return x
