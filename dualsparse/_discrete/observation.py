"""The observation Mo: the Hessian of the tracking term. It may be singular."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from dualsparse._parallel import Array
from dualsparse._petsc.matrix import Matrix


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
    """The mass matrix of a region or of sensors, on the free nodes."""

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
