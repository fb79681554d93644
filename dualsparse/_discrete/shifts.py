"""What a solver adds to its matrix: a diagonal, or a multiple of a capacity that is not one."""

from dataclasses import dataclass, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._parallel import Array
from dualsparse._petsc.matrix import Matrix, diagonal_matrix


@dataclass(frozen=True, eq=False)
class MatrixShift:
    """factor × matrix + diag(rest). Like a diagonal, it can be scaled, and added to another."""

    matrix: Matrix
    lumped: Array  # a diagonal that stands in for the matrix on coarse levels
    factor: float = 1.0
    rest: Array | float = 0.0

    __array_ufunc__ = None  # or NumPy would add it to each entry of an array

    def __mul__(self, factor: float) -> "MatrixShift":
        return replace(self, factor=factor * self.factor, rest=factor * self.rest)

    def __radd__(self, diagonal: Array) -> "MatrixShift":
        return replace(self, rest=self.rest + diagonal)


type Shift = Array | MatrixShift


def times(shift: Shift, x: Array) -> Array:
    if isinstance(shift, MatrixShift):
        return shift.factor * (shift.matrix @ np.ascontiguousarray(x)) + shift.rest * x
    return shift * x


def lumped(shift: Shift) -> Array:
    return shift.factor * shift.lumped + shift.rest if isinstance(shift, MatrixShift) else shift


def assembled(comm: MPI.Comm, shift: Shift) -> PETSc.Mat:
    """The caller destroys it."""
    if not isinstance(shift, MatrixShift):
        return diagonal_matrix(comm, shift)
    matrix, rest = shift.matrix.petsc.copy(), shift.matrix.petsc.createVecLeft()
    matrix.scale(shift.factor)
    rest.array_w[:] = shift.rest
    matrix.setDiagonal(rest, PETSc.InsertMode.ADD_VALUES)
    rest.destroy()
    return matrix


def transposed(shift: Shift) -> Shift:
    """The caller destroys it."""
    if not isinstance(shift, MatrixShift):
        return shift
    return replace(shift, matrix=Matrix(shift.matrix.petsc.transpose(PETSc.Mat())))


def destroy(shift: Shift) -> None:
    if isinstance(shift, MatrixShift):
        shift.matrix.destroy()
