"""The observation Mo: the Hessian of the tracking term. It may be singular."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.functionals import Functionals
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.matrix import Matrix, diagonal_matrix


class Observation(Protocol):
    @property
    def weights(self) -> Array:
        """Wo, the row sums of Mo before the Dirichlet nodes are taken out."""

    @property
    def covers_domain(self) -> bool: ...

    @property
    def of_cells(self) -> bool:
        """Whether Mo is a mass matrix of cells, for which its weights can stand in."""

    @property
    def rank(self) -> int:
        """The rank of Mo is no more than this."""

    def __matmul__(self, y: Array) -> Array: ...

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        """Mo, for a factorization of the coupled system."""

    def destroy(self) -> None: ...


@dataclass(frozen=True, eq=False)
class AssembledObservation:
    """The mass matrix of a region, on the free nodes."""

    matrix: Matrix
    weights: Array
    covers_domain: bool
    of_cells: bool
    rank: int

    def __matmul__(self, y: Array) -> Array:
        return self.matrix @ y

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        return nullcontext(self.matrix.petsc)

    def destroy(self) -> None:
        self.matrix.destroy()


@dataclass(frozen=True, eq=False)
class NoObservation:
    """Zero, for a problem without a target."""

    comm: MPI.Comm
    weights: Array

    covers_domain = False
    of_cells = False
    rank = 0

    def __matmul__(self, y: Array) -> Array:
        return np.zeros_like(y)

    @contextmanager
    def assembled(self) -> Iterator[PETSc.Mat]:
        matrix = diagonal_matrix(self.comm, self.weights)
        try:
            yield matrix
        finally:
            matrix.destroy()

    def destroy(self) -> None:
        """It holds no PETSc object."""


class SensorObservation:
    """Pᵀ diag(weights) P, where P takes the free nodes' values to the sensors."""

    covers_domain = False
    of_cells = False

    def __init__(self, probes: Functionals, sensor_weights: Array) -> None:
        self._probes, self.sensor_weights = probes, sensor_weights
        self.weights = probes.combined(sensor_weights)
        nodes = global_sum(probes.comm, np.count_nonzero(self.weights))[0]
        self.rank = min(int(nodes), int(np.count_nonzero(sensor_weights)))

    def __matmul__(self, y: Array) -> Array:
        return self._probes.combined(self.sensor_weights * (self._probes @ y))

    def is_for(self, probes: Functionals, sensor_weights: Array) -> bool:
        return probes is self._probes and np.array_equal(sensor_weights, self.sensor_weights)

    def probe(self, sensor: int) -> Array:
        """A row of P; zero if there is no such sensor."""
        return self._probes.combined(1.0 * (np.arange(len(self._probes)) == sensor))

    @contextmanager
    def assembled(self) -> Iterator[PETSc.Mat]:
        root = self._probes.scaled(np.sqrt(self.sensor_weights)).assembled()
        matrix = root.transposeMatMult(root)
        try:
            yield matrix
        finally:
            matrix.destroy()
            root.destroy()

    def destroy(self) -> None:
        """It holds no PETSc object."""
