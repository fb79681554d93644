"""The map E from the adjoint to the controls. Its transpose takes a control's moments to loads."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dualsparse._discrete.functionals import Functionals
from dualsparse._parallel import Array, Indices
from dualsparse._petsc.matrix import local_matrix

_RIDGE = 1e-6  # candidates that overlap can depend on each other


class Actuation(Protocol):
    @property
    def covers_domain(self) -> bool: ...

    @property
    def follows_cells(self) -> bool:
        """Whether the control can follow the adjoint node by node, throughout some cells."""

    @property
    def follows_nodes(self) -> bool:
        """Whether it can do so at some nodes, of cells or of a wall."""

    def restrict(self, p: Array) -> Array:
        """E p."""

    def extend(self, moments: Array) -> Array:
        """Eᵀ times a vector on the controls."""

    def lift(self, values: Array) -> Array:
        """A p for which E p is these values, or near them."""

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        """E, for a factorization of the coupled system."""

    def destroy(self) -> None: ...


@dataclass(frozen=True, eq=False)
class NodalActuation:
    """One control on each of some nodes."""

    comm: MPI.Comm
    shape: tuple[int, int]  # this rank's controls and free nodes
    shared_control: Indices  # nodes that are both free and controlled, among the control nodes
    shared_free: Indices  # the same nodes, among the free nodes
    covers_domain: bool
    follows_cells: bool

    follows_nodes = True

    def restrict(self, p: Array) -> Array:
        return _moved(p, self.shared_free, self.shared_control, self.shape[0])

    def extend(self, moments: Array) -> Array:
        return _moved(moments, self.shared_control, self.shared_free, self.shape[1])

    def lift(self, values: Array) -> Array:
        return self.extend(values)

    @contextmanager
    def assembled(self) -> Iterator[PETSc.Mat]:
        ones = np.ones(self.shared_free.size)
        matrix = local_matrix(self.comm, self.shape, self.shared_control, self.shared_free, ones)
        try:
            yield matrix
        finally:
            matrix.destroy()

    def destroy(self) -> None:
        """It holds no PETSc object."""


@dataclass(frozen=True, eq=False)
class CandidateActuation:
    """One control on each candidate. E takes the mean over it, or the value at it."""

    means: Functionals  # of the free nodes

    covers_domain = False
    follows_cells = False
    follows_nodes = False

    def restrict(self, p: Array) -> Array:
        return (self.means @ p)[self.means.share]

    def extend(self, moments: Array) -> Array:
        return self.means.combined(self.means.gathered(moments))

    def lift(self, values: Array) -> Array:
        """The least such p."""
        return self.means.combined(self._gram.solve(self.means.gathered(values)))

    @cached_property
    def _gram(self) -> Any:
        """The factors of E Eᵀ, which couples only candidates that share a node."""
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        gram = self.means.comm.allreduce(self.means.local @ self.means.local.T)
        return splu(sparse.csc_array(gram + _RIDGE * sparse.diags_array(gram.diagonal())))

    @contextmanager
    def assembled(self) -> Iterator[PETSc.Mat]:
        matrix = self.means.assembled()
        try:
            yield matrix
        finally:
            matrix.destroy()

    def destroy(self) -> None:
        """It holds no PETSc object."""


def _moved(values: Array, source: Indices, destination: Indices, size: int) -> Array:
    if source.size == size == values.size:
        return values
    moved = np.zeros(size)
    moved[destination] = values[source]
    return moved
