"""A matrix whose products keep their digits where the terms cancel."""

from petsc4py import PETSc

import numpy as np

from dualsparse._parallel import Array, global_max
from dualsparse._petsc.matrix import Matrix

_BITS = 22  # two such numbers multiply exactly, and 500 of their products add up exactly


class AccurateMatrix(Matrix):
    """In a plate that bends, each element moves almost rigidly, and the terms of A x cancel to one
    part in 10¹⁰. Plain residuals would then put new errors into the state at every step.

    So the leading bits of A and of x are multiplied on their own, which is exact (Ozaki et al.,
    Numer. Algorithms 59, 2012). It takes over the plain matrix, which must not change afterwards.
    """

    rounding = Matrix.rounding / 2**_BITS

    def __init__(self, plain: Matrix) -> None:
        self.petsc, self._plain = plain.petsc, plain
        self._x, self._y = plain.petsc.createVecs()
        starts, columns, values = plain.petsc.getValuesCSR()
        largest = np.maximum.reduceat(np.abs(values), starts[:-1])
        leading = _leading(values, largest.repeat(np.diff(starts)))
        sizes, self._comm = plain.petsc.getSizes(), plain.petsc.comm.tompi4py()
        self._leading, self._trailing = (
            Matrix(PETSc.Mat().createAIJ(sizes, csr=(starts, columns, part), comm=self._comm))
            for part in (leading, values - leading)
        )

    def __matmul__(self, x: Array) -> Array:
        leading = _leading(x, global_max(self._comm, np.abs(x)))
        return self._leading @ leading + (self._trailing @ leading + self._plain @ (x - leading))

    def destroy(self) -> None:
        for part in (self._plain, self._leading, self._trailing, self._x, self._y):
            part.destroy()


def _leading(values: Array, largest: Array | float) -> Array:
    """Rounded to whole multiples of one power of two: adding a large number drops the rest."""
    large = np.ldexp(1.5, np.frexp(largest)[1] + np.finfo(float).nmant - _BITS)
    return (values + large) - large
