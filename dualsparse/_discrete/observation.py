"""The observation Mo: the Hessian of the tracking term. It may be singular."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.functionals import Functionals
from dualsparse._parallel import Array, Mask, global_sum
from dualsparse._petsc.matrix import Matrix, diagonal_matrix, temporary


class Observation(Protocol):
    @property
    def lumped(self) -> Array:
        """A diagonal that bounds Mo from above: the row sums of |Mo|, with Dirichlet columns."""

    @property
    def is_sparse(self) -> bool:
        """Whether `assembled` is all of Mo. If not, it leaves out a part of low rank."""

    @property
    def covers_domain(self) -> bool: ...

    @property
    def of_cells(self) -> bool:
        """Whether Mo is a mass matrix of cells, for which `lumped` can stand in."""

    @property
    def rank(self) -> int:
        """The rank of Mo is no more than this."""

    def __matmul__(self, y: Array) -> Array: ...

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        """Mo, for a factorization of the coupled system."""

    def destroy(self) -> None: ...


@dataclass(frozen=True, eq=False)
class AssembledObservation:
    """The Gram matrix of what is observed on a region, such as its mass matrix."""

    matrix: Matrix
    lumped: Array
    covers_domain: bool
    of_cells: bool
    rank: int

    is_sparse = True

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
    lumped: Array

    covers_domain = False
    of_cells = False
    is_sparse = True
    rank = 0

    def __matmul__(self, y: Array) -> Array:
        return np.zeros_like(y)

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        return temporary(diagonal_matrix(self.comm, self.lumped))

    def destroy(self) -> None:
        """It holds no PETSc object."""


class SensorObservation:
    """Pᵀ diag(weights) P, where P takes the unknowns to the sensors."""

    covers_domain = False
    of_cells = False
    is_sparse = True

    def __init__(self, probes: Functionals, sensor_weights: Array) -> None:
        self._probes, self.sensor_weights = probes, sensor_weights
        self.lumped = probes.lumped(sensor_weights)
        nodes = global_sum(probes.comm, np.count_nonzero(self.lumped))[0]
        self.rank = min(int(nodes), int(np.count_nonzero(sensor_weights)))

    def __matmul__(self, y: Array) -> Array:
        return self._probes.combined(self.sensor_weights * (self._probes @ y))

    def is_for(self, probes: Functionals, sensor_weights: Array) -> bool:
        return probes is self._probes and np.array_equal(sensor_weights, self.sensor_weights)

    def probe(self, sensor: int) -> Array:
        """A row of P; zero if there is no such sensor."""
        return self._probes.combined(1.0 * (np.arange(len(self._probes)) == sensor))

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        with temporary(self._probes.scaled(np.sqrt(self.sensor_weights)).assembled()) as root:
            return temporary(root.transposeMatMult(root))

    def destroy(self) -> None:
        """It holds no PETSc object."""


class CentredObservation:
    """What a plain one sees of a state once the best multiple of a `constant` is taken out."""

    covers_domain = False
    is_sparse = False

    def __init__(self, comm: MPI.Comm, plain: Observation, constant: Array) -> None:
        self._comm, self.plain, self._constant = comm, plain, constant
        self.lumped, self.of_cells, self.rank = plain.lumped, plain.of_cells, plain.rank
        seen = plain @ constant
        self.mean = seen / global_sum(comm, constant @ seen)[0]  # gives that multiple

    def __matmul__(self, y: Array) -> Array:
        image = self.plain @ (y - global_sum(self._comm, self.mean @ y)[0] * self._constant)
        # Only rounding is left of this part, but the adjoint equation would magnify it.
        return image - global_sum(self._comm, self._constant @ image)[0] * self.mean

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        return self.plain.assembled()

    def destroy(self) -> None:
        """The plain observation has another owner."""


def support(Mo: Observation) -> Mask:
    """The unknowns that it depends on."""
    return Mo.lumped > 0
