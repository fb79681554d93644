"""The state operator A, and what a solver for it offers."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

from dualsparse._discrete.shifts import Shift
from dualsparse._parallel import Array, Indices
from dualsparse._petsc.matrix import Matrix

ACCURACY = 1e-11  # relative, of states and adjoints

type Loads = Callable[[int], Array]  # by their number


class StateSolver(Protocol):
    """Solves with A, or with Aᵀ."""

    @property
    def name(self) -> str: ...

    @property
    def iterations(self) -> int:
        """That the last solve took to reach its `accuracy`."""

    def solve(self, b: Array, accuracy: float = ..., floor: float = 0.0) -> Array:
        """To a relative `accuracy`, or until the RMS of the error is below `floor`."""

    def solve_each(
        self, loads: Loads, numbers: range, accuracy: float = ..., floor: float = 0.0
    ) -> Iterator[Array]:
        """The solutions for these loads, found in blocks where that is cheaper."""

    def shift(self, values: Array | None, brief: bool = False) -> None:
        """Make `cycle` approximate the inverse of the operator plus this diagonal.

        A `brief` shift serves only a cycle or two, and is not worth a factorization.
        """

    def cycle(self, b: Array) -> Array:
        """One application of the preconditioner."""

    def destroy(self) -> None: ...


class ShiftingSolver(StateSolver, Protocol):
    def solve(
        self, b: Array, accuracy: float = ..., floor: float = 0.0, shift: Shift | None = None
    ) -> Array:
        """With the operator plus this."""

    def shift(self, values: Shift | None, brief: bool = False) -> None: ...

    def solve_each(
        self,
        loads: Loads,
        numbers: range,
        accuracy: float = ...,
        floor: float = 0.0,
        shift: Shift | None = None,
    ) -> Iterator[Array]: ...


@dataclass(frozen=True)
class Structure:
    """What a solver must know of the unknowns, unless they are those of a scalar of degree 1."""

    is_mixed: bool = False
    # The interpolation from degree 1, for the caller to destroy, and the unknowns at the vertices.
    from_degree_one: Callable[[], tuple[PETSc.Mat, Indices]] | None = None
    rigid_modes: Callable[[], Array] | None = None  # one a row


type MatrixSolver = Callable[["SteadyOperator", bool], ShiftingSolver]  # or for its transpose


class StateOperator(Protocol):
    @property
    def dimension(self) -> int:
        """Of the mesh."""

    @property
    def symmetric(self) -> bool: ...

    @property
    def spare_bytes(self) -> float:
        """The most that Krylov vectors, or a basis, may take on all ranks together."""

    @property
    def blocks(self) -> Sequence["SteadyOperator"]:
        """For each time step or load case, an operator with its unknowns and its graph."""

    @property
    def volumes(self) -> Array:
        """The share of the domain that each unknown stands for."""

    @property
    def diagonal(self) -> Array: ...

    @property
    def row_sums(self) -> Array:
        """A times ones, without the rounding of A's entries. Ask for it on every rank."""

    def __matmul__(self, y: Array) -> Array: ...

    def transposed_times(self, p: Array) -> Array: ...

    def solver(self, for_matrix: MatrixSolver, transposed: bool) -> StateSolver:
        """A solver for the operator, built on solvers for assembled matrices."""

    def assembled(self) -> AbstractContextManager[tuple[PETSc.Mat, PETSc.Mat]]:
        """A and Aᵀ, for a factorization of the coupled system."""

    def destroy(self) -> None: ...


@dataclass(frozen=True, eq=False)
class SteadyOperator:
    """One matrix, on the free unknowns."""

    matrix: Matrix
    transpose: Matrix  # the same object if the matrix is symmetric
    volumes: Array
    dimension: int
    sum_rows: Callable[[], Array]
    structure: Structure

    spare_bytes = math.inf

    @property
    def blocks(self) -> Sequence["SteadyOperator"]:
        return [self]

    @property
    def symmetric(self) -> bool:
        return self.transpose is self.matrix

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.pivots()

    @cached_property
    def row_sums(self) -> Array:
        return self.sum_rows()

    def __matmul__(self, y: Array) -> Array:
        return self.matrix @ y

    def transposed_times(self, p: Array) -> Array:
        return self.transpose @ p

    def solver(self, for_matrix: MatrixSolver, transposed: bool) -> StateSolver:
        return for_matrix(self, transposed)

    def assembled(self) -> AbstractContextManager[tuple[PETSc.Mat, PETSc.Mat]]:
        return nullcontext((self.matrix.petsc, self.transpose.petsc))

    def destroy(self) -> None:
        self.matrix.destroy()
        self.transpose.destroy()
