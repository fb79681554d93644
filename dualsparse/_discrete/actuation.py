"""The map E from the adjoint to the controls. Its transpose takes a control's moments to loads."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dualsparse._discrete.functionals import Functionals
from dualsparse._parallel import Array, Indices
from dualsparse._petsc.ksp import Solver
from dualsparse._petsc.matrix import absolute, diagonal_matrix, local_matrix, product, temporary

_RIDGE = 1e-6  # the loads of controls that overlap can depend on each other
# A lift only starts a method off, so it need not converge.
_LIFT = {
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_rtol": _RIDGE,
    "ksp_max_it": 200,
    "ksp_converged_maxits": True,
}


class Actuation(Protocol):
    @property
    def covers_domain(self) -> bool: ...

    @property
    def follows_cells(self) -> bool:
        """Whether the control can follow the adjoint node by node, throughout some cells."""

    @property
    def is_field(self) -> bool:
        """Whether the control has a value at each node of a region, and not on each candidate."""

    @property
    def is_pointwise(self) -> bool:
        """Whether each control acts on one unknown of its own."""

    @property
    def sample(self) -> Array:
        """A control of about one whose loads do not cancel."""

    def restrict(self, p: Array) -> Array:
        """E p."""

    def extend(self, moments: Array) -> Array:
        """Eᵀ times a vector on the controls."""

    def lift(self, values: Array) -> Array:
        """A p for which E p is these values, or near them."""

    def lumped(self, diagonal: Array) -> Array:
        """A diagonal that bounds Eᵀ diag(diagonal) E from above."""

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

    is_field = True
    is_pointwise = True

    @property
    def sample(self) -> Array:
        return np.ones(self.shape[0])

    def restrict(self, p: Array) -> Array:
        return _moved(p, self.shared_free, self.shared_control, self.shape[0])

    def extend(self, moments: Array) -> Array:
        return _moved(moments, self.shared_control, self.shared_free, self.shape[1])

    def lift(self, values: Array) -> Array:
        return self.extend(values)

    def lumped(self, diagonal: Array) -> Array:
        return self.extend(diagonal)

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        ones = np.ones(self.shared_free.size)
        matrix = local_matrix(self.comm, self.shape, self.shared_control, self.shared_free, ones)
        return temporary(matrix)

    def destroy(self) -> None:
        """It holds no PETSc object."""


class WeakActuation:
    """One control on each of some vertices, whose load is an integral. It takes over the matrix."""

    covers_domain = False
    is_field = True
    is_pointwise = False

    def __init__(self, matrix: PETSc.Mat, sample: Array, follows_cells: bool) -> None:
        self._matrix, self.sample, self.follows_cells = matrix, sample, follows_cells
        self._sizes = absolute(matrix)
        self._row_sums = product(self._sizes, np.ones(matrix.getLocalSize()[1]))

    def restrict(self, p: Array) -> Array:
        return product(self._matrix, p)

    def extend(self, moments: Array) -> Array:
        return product(self._matrix, moments, transposed=True)

    def lift(self, values: Array) -> Array:
        """The least such p."""
        return self.extend(self._gram.solve(values * (self._row_sums > 0)))

    def lumped(self, diagonal: Array) -> Array:
        return product(self._sizes, diagonal * self._row_sums, transposed=True)

    @cached_property
    def _gram(self) -> Solver:
        """For E Eᵀ, which is like a mass matrix."""
        transpose = self._matrix.transpose(PETSc.Mat())
        gram = self._matrix.matMult(transpose)
        ridge = diagonal_matrix(gram.comm.tompi4py(), _RIDGE * self._row_sums**2)
        gram.axpy(1.0, ridge, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        try:
            return Solver("the control's load", _LIFT, gram, prefix="lift_")
        finally:
            for item in (transpose, gram, ridge):
                item.destroy()  # the solver holds its own reference

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        return nullcontext(self._matrix)

    def destroy(self) -> None:
        if "_gram" in vars(self):
            self._gram.destroy()
        self._matrix.destroy()
        self._sizes.destroy()


@dataclass(frozen=True, eq=False)
class CandidateActuation:
    """One control on each candidate. A row of E is its load for a total of one."""

    means: Functionals  # of the unknowns
    sample: Array

    covers_domain = False
    follows_cells = False
    is_field = False
    is_pointwise = False

    def restrict(self, p: Array) -> Array:
        return (self.means @ p)[self.means.share]

    def extend(self, moments: Array) -> Array:
        return self.means.combined(self.means.gathered(moments))

    def lift(self, values: Array) -> Array:
        """The least such p."""
        return self.means.combined(self._gram.solve(self.means.gathered(values)))

    def lumped(self, diagonal: Array) -> Array:
        return self.means.lumped(self.means.gathered(diagonal))

    @cached_property
    def _gram(self) -> Any:
        """The factors of E Eᵀ, which couples only candidates that share a node."""
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        gram = self.means.comm.allreduce(self.means.local @ self.means.local.T)
        return splu(sparse.csc_array(gram + _RIDGE * sparse.diags_array(gram.diagonal())))

    def assembled(self) -> AbstractContextManager[PETSc.Mat]:
        return temporary(self.means.assembled())

    def destroy(self) -> None:
        """It holds no PETSc object."""


def _moved(values: Array, source: Indices, destination: Indices, size: int) -> Array:
    if source.size == size == values.size:
        return values
    moved = np.zeros(size)
    moved[destination] = values[source]
    return moved
