"""Checks of a solve by its true residual, since PETSc can report success for a wrong answer."""

import math

import numpy as np

from dualsparse._discrete.shifts import Shift, times
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.matrix import Matrix


def allowed_residual(accuracy: float) -> float:
    """Relative. It only catches a wrong answer: a small error can leave a far larger residual."""
    return 30 * math.sqrt(accuracy)


class Residuals:
    """Their norm is weighted by the diagonal of A, so that every material counts alike."""

    def __init__(self, A: Matrix) -> None:
        self._A, self._comm = A, A.petsc.comm.tompi4py()
        self._weights = 1 / np.abs(A.pivots())

    def of(self, b: Array, x: Array, shift: Shift | None = None) -> Array:
        """b − (A + shift) x."""
        return b - (self._A @ x if shift is None else self._A @ x + times(shift, x))

    def norm(self, residual: Array) -> float:
        return math.sqrt(global_sum(self._comm, residual @ (self._weights * residual))[0])

    def of_block(self, loads: Array, solutions: Array, shift: Shift | None) -> float:
        """About the RMS of their relative norms. One product, with a mix of them, checks all."""
        count = len(loads)
        norms = np.sqrt(self._comm.allreduce(np.einsum("ij,ij,j->i", loads, loads, self._weights)))
        mix = np.divide(1 + np.arange(count) / count, norms, out=np.zeros(count), where=norms > 0)
        return self.norm(self.of(mix @ loads, mix @ solutions, shift)) / math.sqrt(count)
