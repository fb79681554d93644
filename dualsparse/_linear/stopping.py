"""When our own Krylov solves stop: once the error, in the units of the solution, is small."""

import math
from collections.abc import Callable

from petsc4py import PETSc

_Reason = PETSc.KSP.ConvergedReason
_FIRST_RATE = 0.5  # until a solve has shown one; the error then counts as the last step
_RATES = 0.1, 0.9  # CG's steps may shrink by luck, or fail to
_ENOUGH_STEPS = 3  # steps, from which on a solve shows the rate of the preconditioner


class ErrorTest:
    """A convergence test for PETSc. The preconditioned residual stands for the error.

    CG spends a further cycle on that, and a solve to an `atol` takes only a few. So there the
    error is the sum of the steps to come, if they go on shrinking as they have.
    """

    def __init__(self, gives_up: Callable[[int, float], bool] = lambda *_: False) -> None:
        """`gives_up` is asked with the number of iterations, and the rate."""
        self._gives_up = gives_up
        self.rate = _FIRST_RATE  # by which an iteration has lately cut the error
        self._previous: PETSc.Vec | None = None

    def prepare(self, ksp: PETSc.KSP) -> None:
        """For a solve with the tolerances that it has now."""
        self._rtol, self._atol, *_ = ksp.getTolerances()
        self._by_steps = ksp.getType() == "cg" and self._atol > 0
        norms = PETSc.KSP.NormType
        ksp.setNormType(norms.NONE if self._by_steps else norms.PRECONDITIONED)
        ksp.setConvergenceTest(self)

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        x = ksp.getSolution()
        if not iteration:
            self._sizes, self._guess, self._earlier_rate = list[float](), x.norm(), self.rate
        error = self._step(x, iteration) if self._by_steps else residual
        x.destroy()
        if self._by_steps and not iteration:
            return _Reason.ITERATING
        if not math.isfinite(error):
            return _Reason.DIVERGED_NANORINF
        (sizes := self._sizes).append(error)
        if len(sizes) >= _ENOUGH_STEPS and sizes[0]:
            shown = min((error / sizes[0]) ** (1 / (len(sizes) - 1)), 1.0)
            self.rate = max(shown, (shown + self._earlier_rate) / 2)  # the next may be harder
        if self._by_steps and error:
            latest = error / sizes[-2] if len(sizes) > 1 else 0.0
            rate = min(max(latest, self.rate, _RATES[0]), _RATES[1])
            error *= rate / (1 - rate)
        if error <= self._atol:
            return _Reason.CONVERGED_ATOL
        if error <= self._rtol * max(self._guess, sizes[0]):
            return _Reason.CONVERGED_RTOL
        return _Reason.DIVERGED_NULL if self._gives_up(iteration, self.rate) else _Reason.ITERATING

    def _step(self, x: PETSc.Vec, iteration: int) -> float:
        if self._previous is None:
            self._previous = x.duplicate()
        self._previous.axpy(-1.0, x)
        length = self._previous.norm() if iteration else 0.0
        x.copy(self._previous)
        return length

    def destroy(self) -> None:
        if self._previous is not None:
            self._previous.destroy()
        self._previous = None
