"""One multigrid hierarchy for a row of matrices that change little, such as Newton's Jacobians."""

from copy import copy
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.state import Structure
from dualsparse._linear.hierarchy import Level, galerkin_levels, with_interpolations
from dualsparse._parallel import Array, global_max
from dualsparse._petsc.matrix import Matrix, product

_NEAR = 1.3  # coarse matrices that are off by this factor cost less than an iteration
_ALIKE = 4.0  # the same for aggregates, and the factor by which a contrast has changed


class RecycledLevels:
    """It keeps the coarse matrices for as long as they fit, and the interpolations for longer."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._levels = structure, list[Level]()
        self._is_symmetric = False
        self._aggregated = self._diagonal = self._smooth = self._image = np.zeros(0)

    def levels(self, A: Matrix, symmetric: bool) -> list[Level]:
        """The caller destroys them."""
        diagonal = np.abs(A.pivots())
        if not self._levels or np.prod(_factors(A, diagonal, self._aggregated)) > _ALIKE:
            self._keep(A, symmetric, galerkin_levels(A.petsc, symmetric, self._structure))
            self._aggregated = diagonal
        elif (symmetric and not self._is_symmetric) or not self._fits(A, diagonal):
            self._keep(A, symmetric, with_interpolations(A.petsc, symmetric, self._levels))
        return [
            replace(
                x,
                matrix=x.matrix.copy(),
                interpolation=copy(x.interpolation),
                restriction=copy(x.restriction),
            )
            for x in self._levels
        ]

    def _fits(self, A: Matrix, diagonal: Array) -> bool:
        """The diagonal shows a change of conductivity. Only a smooth vector shows a reaction."""
        comm, coarsest = A.petsc.comm.tompi4py(), self._levels[-1].matrix
        change = np.abs(self._restricted(A) - self._image) / np.abs(_diagonal(coarsest))
        is_near = 1 + global_max(comm, change) <= _NEAR
        return is_near and max(_factors(A, diagonal, self._diagonal)) <= _NEAR

    def _keep(self, A: Matrix, symmetric: bool, levels: list[Level]) -> None:
        self.destroy()
        self._levels, self._is_symmetric, self._diagonal = levels, symmetric, np.abs(A.pivots())
        self._smooth = np.ones(levels[-1].matrix.getLocalSize()[0])
        for level in reversed(levels):
            self._smooth = product(level.interpolation, self._smooth)
        self._image = self._restricted(A)

    def _restricted(self, A: Matrix) -> Array:
        image = A @ self._smooth
        for level in self._levels:
            image = product(level.restriction, image)
        return image

    def destroy(self) -> None:
        while self._levels:
            self._levels.pop().destroy()


def _factors(A: Matrix, new: Array, old: Array) -> list[float]:
    """The largest by which an entry has grown, and that by which one has shrunk."""
    return [global_max(A.petsc.comm.tompi4py(), ratios) for ratios in (new / old, old / new)]


def _diagonal(matrix: PETSc.Mat) -> Array:
    vector = matrix.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values
