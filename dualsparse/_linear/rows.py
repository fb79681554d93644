"""A rank's rows of a distributed matrix, for work on its graph and for products with blocks."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dualsparse._parallel import Array


class LocalRows:
    """The columns of `local` are the `owned` ones, and then the ghosts, which other ranks own."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.comm = comm = matrix.comm.tompi4py()
        starts, columns, values = matrix.getValuesCSR()
        first, end = matrix.getOwnershipRangeColumn()
        self.owned, self.ranges = end - first, matrix.getOwnershipRangesColumn()
        ghosts = columns[:0]
        if comm.size > 1:
            outside = np.flatnonzero((columns < first) | (columns >= end))
            ghosts, places = np.unique(columns[outside], return_inverse=True)
            columns -= first
            columns[outside] = self.owned + places
        shape = starts.size - 1, self.owned + ghosts.size
        self.local = csr_array((values, columns, starts), shape=shape)

        owners = np.searchsorted(self.ranges, ghosts, side="right") - 1
        origins = np.c_[owners, ghosts - self.ranges[owners]].astype(PETSc.IntType)
        self._halo = PETSc.SF().create(comm)
        self._halo.setGraph(self.owned, None, origins)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """A value or a row for each column, from those of the owned. Call it on every rank."""
        if self.comm.size == 1:
            return values
        found = np.empty((self.local.shape[1], *values.shape[1:]), values.dtype)
        own, ghosts = np.split(found, [self.owned])
        own[:] = values
        unit = MPI.BYTE.Create_contiguous(found.itemsize * int(np.prod(values.shape[1:]))).Commit()
        self._halo.bcastBegin(unit, own, ghosts, MPI.REPLACE)
        self._halo.bcastEnd(unit, own, ghosts, MPI.REPLACE)
        unit.Free()
        return found

    def __matmul__(self, block: Array) -> Array:
        return self.local @ self.with_ghosts(block)

    def scale_rows(self, factors: Array) -> None:
        self.local.data *= np.repeat(factors, np.diff(self.local.indptr))

    def close(self) -> None:
        self._halo.destroy()
