"""Adds a diagonal to every level of a multigrid hierarchy, without new Galerkin products."""

from petsc4py import PETSc

import numpy as np

from dualsparse._linear.hierarchy import level_matrix
from dualsparse._parallel import Array
from dualsparse._petsc.matrix import absolute

_COARSE_SHARE = 0.75  # row sums overstate the diagonal's effect on all but the smoothest functions


class ShiftedLevels:
    """Each coarse level gets the row sums of Pᵀ D P, where D is the diagonal of the level above.

    That takes as many iterations as the products themselves, and costs less than one cycle. The
    columns of P for a vector change sign, so there |P| takes its place, which is on the safe side.
    """

    def __init__(self, multigrid: PETSc.PC, is_scalar: bool) -> None:
        multigrid.setReusePreconditioner(True)
        self._matrices: list[PETSc.Mat] = []  # finest first
        self._interpolations: list[PETSc.Mat] = []
        for level in reversed(range(multigrid.getMGLevels())):
            self._matrices.append(level_matrix(multigrid, level))
            if level:
                P = multigrid.getMGInterpolation(level)
                self._interpolations.append(P if is_scalar else absolute(P))
                if not is_scalar:
                    P.destroy()
        self._work = [matrix.getDiagonal() for matrix in self._matrices]
        self._diagonals = [work.array_r.copy() for work in self._work]

        # A coarse basis function may come out negative, and must not cancel its neighbours.
        signs = np.ones_like(self._diagonals[0])
        self._sums: list[tuple[Array, Array]] = []
        for level, interpolation in enumerate(self._interpolations):
            signs = np.sign(self._restricted(level, signs))
            fine, coarse = self._work[level : level + 2]
            coarse.array_w[:] = signs
            interpolation.mult(coarse, fine)
            self._sums.append((fine.array_r.copy(), signs))

    def shift(self, values: Array) -> None:
        for level, matrix in enumerate(self._matrices):
            share = _COARSE_SHARE if level else 1.0
            self._work[level].array_w[:] = self._diagonals[level] + share * values
            matrix.setDiagonal(self._work[level])
            if level < len(self._sums):
                row_sums, signs = self._sums[level]
                values = np.maximum(signs * self._restricted(level, values * row_sums), 0.0)

    def _restricted(self, level: int, values: Array) -> Array:
        fine, coarse = self._work[level : level + 2]
        fine.array_w[:] = values
        self._interpolations[level].multTranspose(fine, coarse)
        return coarse.array_r.copy()

    def destroy(self) -> None:
        for item in (*self._matrices, *self._interpolations, *self._work):
            item.destroy()
