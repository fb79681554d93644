"""PETSc matrices that act on the owned part of a vector, held as a NumPy array."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._parallel import Array, Indices


@contextmanager
def placed(x: PETSc.Vec, x_values: Array, y: PETSc.Vec, y_values: Array) -> Iterator[None]:
    """Let two PETSc vectors borrow the memory of two arrays."""
    x.placeArray(x_values)
    y.placeArray(y_values)
    try:
        yield
    finally:
        x.resetArray()
        y.resetArray()


class Matrix:
    """A square PETSc matrix with `matrix @ array`."""

    def __init__(self, petsc: PETSc.Mat) -> None:
        self.petsc = petsc
        self._x, self._y = petsc.createVecs()

    def __matmul__(self, x: Array) -> Array:
        y = np.empty_like(x)
        with placed(self._x, x, self._y, y):
            self.petsc.mult(self._x, self._y)
        return y

    def diagonal(self) -> Array:
        self.petsc.getDiagonal(self._y)
        return self._y.array_r.copy()

    def add_to_diagonal(self, values: Array) -> None:
        self._y.array_w[:] = values
        self.petsc.setDiagonal(self._y, PETSc.InsertMode.ADD_VALUES)

    def restricted(self, nodes: Indices) -> "Matrix":
        """The rows and columns of these owned nodes."""
        first = self.petsc.getOwnershipRange()[0]
        kept = PETSc.IS().createGeneral((nodes + first).astype(PETSc.IntType), self.petsc.comm)
        part = Matrix(self.petsc.createSubMatrix(kept, kept))
        kept.destroy()
        return part

    def rows_times(self, rows: Indices, weights: Array, vectors: Array) -> Array:
        """These owned rows of the matrix times diag(weights) times each row of `vectors`."""
        comm, (first, last), count = self.petsc.comm, self.petsc.getOwnershipRange(), len(vectors)
        kept = PETSc.IS().createGeneral((rows + first).astype(PETSc.IntType), comm)
        columns = PETSc.IS().createStride(last - first, first, 1, comm)
        part = self.petsc.createSubMatrix(kept, columns)
        self._x.array_w[:] = weights
        part.diagonalScale(R=self._x)
        image, products = part.createVecLeft(), np.empty((count, rows.size))
        for vector, product in zip(vectors, products, strict=True):
            with placed(self._x, vector, image, product):
                part.mult(self._x, image)
        for item in (kept, columns, part, image):
            item.destroy()
        return products

    def destroy(self) -> None:
        for item in (self.petsc, self._x, self._y):
            item.destroy()


def diagonal_matrix(comm: MPI.Comm, values: Array) -> PETSc.Mat:
    nodes = np.arange(values.size)
    return local_matrix(comm, (values.size, values.size), nodes, nodes, values)


def local_matrix(
    comm: MPI.Comm, shape: tuple[int, int], rows: Indices, columns: Indices, values: Array
) -> PETSc.Mat:
    """A matrix that couples no two ranks, with one entry in each of the increasing `rows`."""
    first_column = sum(comm.allgather(shape[1])[: comm.rank])
    starts = np.searchsorted(rows, np.arange(shape[0] + 1))
    csr = (starts.astype(PETSc.IntType), (columns + first_column).astype(PETSc.IntType), values)
    return PETSc.Mat().createAIJ(((shape[0], None), (shape[1], None)), csr=csr, comm=comm)
