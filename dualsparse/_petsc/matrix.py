"""PETSc matrices that act on the owned part of a vector, held as a NumPy array."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._parallel import Array, Indices, global_sum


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


@contextmanager
def temporary(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    try:
        yield matrix
    finally:
        matrix.destroy()


@contextmanager
def temporary_with_transpose(matrix: PETSc.Mat) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
    with temporary(matrix), temporary(matrix.transpose(PETSc.Mat())) as transpose:
        yield matrix, transpose


class Matrix:
    """A square PETSc matrix with `matrix @ array`."""

    rounding = float(np.finfo(float).eps)  # of such a product, as a share of its terms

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
        return Matrix(submatrix(self.petsc, nodes, nodes))

    def absolute_row_sums(self) -> Array:
        starts, _, values = self.petsc.getValuesCSR()
        return np.add.reduceat(np.abs(values), starts[:-1])  # no row lacks its diagonal

    def pivots(self) -> Array:
        """The diagonal. Its mean size stands in for the zeros of a saddle point."""
        diagonal, comm = self.diagonal(), self.petsc.comm.tompi4py()
        total, count = global_sum(comm, np.abs(diagonal).sum(), np.count_nonzero(diagonal))
        return np.where(diagonal != 0, diagonal, total / max(count, 1))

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


def submatrix(matrix: PETSc.Mat, rows: Indices, columns: Indices, block: int = 1) -> PETSc.Mat:
    """These owned rows and columns, which are whole blocks of this size."""
    firsts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    kept = [
        PETSc.IS().createGeneral((own + first).astype(PETSc.IntType), matrix.comm)
        for own, first in zip((rows, columns), firsts, strict=True)
    ]
    for each in kept:
        each.setBlockSize(block)
    part = matrix.createSubMatrix(*kept)
    for each in kept:
        each.destroy()
    return part


def rescale(matrix: PETSc.Mat, of_rows: Array, of_columns: Array) -> None:
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = of_rows, of_columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    csr = starts, columns, np.abs(values)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def product(matrix: PETSc.Mat, x: Array, transposed: bool = False) -> Array:
    """For a matrix of any shape."""
    given, image = matrix.createVecs()[:: -1 if transposed else 1]
    given.array_w[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(given, image)
    result = image.array_r.copy()
    given.destroy()
    image.destroy()
    return result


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
