"""An observation with an augmented Lagrangian's penalty on the state."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.observation import Observation
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.matrix import diagonal_matrix, temporary


class PenalisedObservation:
    """Mo plus the diagonal matrix of `penalty`."""

    def __init__(self, comm: MPI.Comm, plain: Observation, penalty: Array) -> None:
        self._comm, self.plain, self.penalty = comm, plain, penalty
        self.lumped, self.is_sparse = plain.lumped + penalty, plain.is_sparse
        self.covers_domain, self.of_cells = plain.covers_domain, plain.of_cells

    @property
    def rank(self) -> int:
        return self.plain.rank + int(global_sum(self._comm, np.count_nonzero(self.penalty))[0])

    def __matmul__(self, y: Array) -> Array:
        return self.plain @ y + self.penalty * y

    @contextmanager
    def assembled(self) -> Iterator[PETSc.Mat]:
        with temporary(diagonal_matrix(self._comm, self.penalty)) as matrix:
            with self.plain.assembled() as plain:
                matrix.axpy(1.0, plain, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            yield matrix

    def destroy(self) -> None:
        """The plain observation has another owner."""
