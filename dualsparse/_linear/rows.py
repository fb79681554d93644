"""A rank's rows of a distributed matrix, for work on its graph."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array


class Rows:
    """The columns of `local` are the rank's own nodes, and then the ghosts, which others own."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.comm = matrix.comm.tompi4py()
        starts, columns, values = matrix.getValuesCSR()
        first, end = matrix.getOwnershipRange()
        self.owned, self.ranges = end - first, matrix.getOwnershipRanges()
        ghosts = columns[:0]
        if self.comm.size > 1:
            outside = np.flatnonzero((columns < first) | (columns >= end))
            ghosts, places = np.unique(columns[outside], return_inverse=True)
            columns -= first
            columns[outside] = self.owned + places
        shape = self.owned, self.owned + ghosts.size
        self.local = csr_array((values, columns, starts), shape=shape)

        self._own = matrix.createVecRight()
        self._ghosts = PETSc.Vec().createSeq(ghosts.size, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(ghosts, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._own, wanted, self._ghosts, None)
        wanted.destroy()

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """A value for each column, from one for each row. Call it on every rank."""
        self._own.array_w[:] = values
        self._scatter.scatter(self._own, self._ghosts)
        return np.concatenate([values, self._ghosts.array_r.astype(values.dtype)])

    def close(self) -> None:
        for item in (self._scatter, self._own, self._ghosts):
            item.destroy()
