"""A few linear functionals of a distributed vector, such as values at points or means on pads."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dualsparse._parallel import Array, Indices


@dataclass(frozen=True, eq=False)
class Functionals:
    """A wide matrix whose columns are spread over the ranks. Every rank gets all its values.

    It also takes several vectors at once, as the columns of an array.
    """

    comm: MPI.Comm
    local: sparse.csr_array  # one row a functional, and one column an entry that this rank owns

    def __len__(self) -> int:
        return self.local.shape[0]

    def __matmul__(self, x: Array) -> Array:
        values = np.ascontiguousarray(self.local @ x)
        self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def combined(self, factors: Array) -> Array:
        """The transpose times one factor a functional. Does not communicate."""
        return self._transpose @ factors

    def lumped(self, factors: Array) -> Array:
        """A diagonal that bounds Fᵀ diag(factors) F from above, for this matrix F."""
        sizes = Functionals(self.comm, abs(self.local))
        return sizes.combined(factors * (sizes @ np.ones(self.local.shape[1])))

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        return self.local.T

    def restricted(self, entries: Indices) -> "Functionals":
        return Functionals(self.comm, self.local[:, entries])

    def scaled(self, factors: Array) -> "Functionals":
        return Functionals(self.comm, sparse.csr_array(sparse.diags_array(factors) @ self.local))

    @property
    def share(self) -> slice:
        """The functionals that are this rank's, where each must belong to one rank."""
        rank, size = self.comm.rank, self.comm.size
        return slice(len(self) * rank // size, len(self) * (rank + 1) // size)

    def gathered(self, values: Array) -> Array:
        """One value a functional, from each rank's `share`."""
        whole = np.zeros((len(self), *values.shape[1:]))
        whole[self.share] = values
        self.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def assembled(self) -> PETSc.Mat:
        """With each rank's `share` of the rows. The caller destroys it."""
        rows = self.local.T.tocsr()
        sizes = (rows.shape[0], None), (self.share.stop - self.share.start, len(self))
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        transpose = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)
        matrix = transpose.transpose(PETSc.Mat())
        transpose.destroy()
        return matrix
