"""Implicit Euler as one state operator. Block row k is C (y_k − y_{k−1}) + τ_k A y_k.

With the rows scaled by τ, the adjoint is one for each unit of time, and its equation is the same
scheme run backwards.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.shifts import Shift, assembled, lumped, times
from dualsparse._discrete.state import (
    Loads,
    MatrixSolver,
    ShiftingSolver,
    StateSolver,
    SteadyOperator,
)
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.blocks import Block, block_matrix
from dualsparse._petsc.matrix import Matrix


@dataclass(frozen=True, eq=False)
class SteppingOperator:
    """Each step's matrix is that of the longest plus a multiple of C, so one solver serves all."""

    comm: MPI.Comm
    longest: SteadyOperator  # A + C / max τ, which is regular even if A is not
    capacity: Shift  # C
    transposed_capacity: Shift
    steps: Array
    spare_bytes: float

    symmetric = False
    dimension = 3  # time fills a factorization as a dimension of space does

    @property
    def blocks(self) -> list[SteadyOperator]:
        return [self.longest] * self.steps.size

    @property
    def volumes(self) -> Array:
        return np.outer(self.steps, self.longest.volumes).ravel()

    @property
    def diagonal(self) -> Array:
        diagonal = np.outer(self.steps, self.longest.diagonal)
        diagonal += np.outer(1 - self.steps / self.steps.max(), lumped(self.capacity))
        return diagonal.ravel()

    @property
    def row_sums(self) -> Array:
        held = times(self.capacity, np.ones(self.size))
        sums = np.outer(self.steps, self.longest.row_sums - held / self.steps.max())
        sums[0] += held
        return sums.ravel()

    @property
    def size(self) -> int:
        """This rank's unknowns in one step."""
        return self.longest.volumes.size

    def by_step(self, vector: Array) -> Array:
        return vector.reshape(self.steps.size, self.size)

    def order(self, backwards: bool) -> range:
        return range(self.steps.size)[:: -1 if backwards else 1]

    def __matmul__(self, y: Array) -> Array:
        return self._times(y, backwards=False)

    def transposed_times(self, p: Array) -> Array:
        return self._times(p, backwards=True)

    def matrices(self, transposed: bool) -> tuple[Matrix, Shift]:
        """That of the longest step, and C."""
        if transposed:
            return self.longest.transpose, self.transposed_capacity
        return self.longest.matrix, self.capacity

    def _times(self, vector: Array, backwards: bool) -> Array:
        matrix, capacity = self.matrices(backwards)
        x, longest = self.by_step(vector), self.steps.max()
        image, previous = np.empty_like(x), np.zeros(self.size)
        for k in self.order(backwards):
            step = self.steps[k]
            np.multiply(matrix @ x[k], step, out=image[k])
            if step < longest:
                previous = previous - (1 - step / longest) * x[k]
            image[k] -= times(capacity, previous)
            previous = x[k]
        return image.ravel()

    def solver(self, for_matrix: MatrixSolver, transposed: bool) -> StateSolver:
        return Sweep(self, transposed, for_matrix(self.longest, transposed), self.order(transposed))

    @contextmanager
    def assembled(self) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
        with ExitStack() as held:
            capacity, longest = assembled(self.comm, self.capacity), self.steps.max()
            held.callback(capacity.destroy)
            blocks = [Block(k + 1, k, capacity, -1.0) for k in range(self.steps.size - 1)]
            for k, step in enumerate(self.steps):
                blocks.append(Block(k, k, self.longest.matrix.petsc, step))
                blocks.append(Block(k, k, capacity, 1 - step / longest))
            sizes = [self.size] * self.steps.size
            matrix = block_matrix(self.comm, sizes, sizes, blocks)
            held.callback(matrix.destroy)
            transpose = matrix.transpose(PETSc.Mat())
            held.callback(transpose.destroy)
            yield matrix, transpose

    def destroy(self) -> None:
        self.longest.destroy()


class Sweep:
    """Solves step by step, each time for the change since the step before.

    An inexact solve then only distorts the capacity. Applied to the state itself, it would lose or
    gain a share of that in every step, however short.
    """

    def __init__(
        self,
        operator: SteppingOperator,
        transposed: bool,
        solver: ShiftingSolver,
        order: Sequence[int],
    ) -> None:
        self._operator, self._transposed, self._solver = operator, transposed, solver
        self._matrix, capacity = operator.matrices(transposed)
        self._order, self._steps = order, operator.steps
        self._least_rate = capacity * (1 / operator.steps.max())
        self._nodes = global_sum(operator.comm, operator.size)[0]
        self._shift: Array | None = None
        self.iterations = 0

    @property
    def name(self) -> str:
        return self._solver.name

    def in_order(self, steps: Sequence[int]) -> "Sweep":
        """The same matrix, with the steps in this order. It borrows this one's solver."""
        return Sweep(self._operator, self._transposed, self._solver, steps)

    def resolvents(self, loads: Loads, numbers: range, length: float) -> Iterator[Array]:
        """(A + C/length)⁻¹ of each, on the nodes of one step."""
        longest = self._steps.max()
        rate = None if length == longest else self._least_rate * (longest / length - 1)
        return self._solver.solve_each(loads, numbers, shift=rate)

    def _with_rates(self) -> Iterator[tuple[int, Shift | None]]:
        """Each step, with what its matrix has beyond that of the longest."""
        longest = length = self._steps.max()
        rate = None
        for k in self._order:
            if self._steps[k] != length:
                length = self._steps[k]
                rate = self._least_rate * (longest / length - 1) if length < longest else None
            yield k, rate

    def solve(self, b: Array, accuracy: float = 1e-11, floor: float = 0.0) -> Array:
        loads, comm = self._operator.by_step(b), self._operator.comm
        solution, x = np.empty_like(loads), np.zeros(self._operator.size)
        self.iterations, size = 0, 0.0
        for k, rate in self._with_rates():
            defect = loads[k] / self._steps[k] - self._matrix @ x + times(self._least_rate, x)
            allowed = max(floor, accuracy * size) / self._steps.size  # the steps' errors add up
            x = np.add(x, self._solver.solve(defect, accuracy, allowed, rate), out=solution[k])
            self.iterations = max(self.iterations, self._solver.iterations)
            size = math.sqrt(global_sum(comm, x @ x)[0] / self._nodes)
        return solution.ravel()

    def solve_each(self, loads: Loads, numbers: range, accuracy: float = 1e-11) -> Iterator[Array]:
        return (self.solve(loads(number), accuracy) for number in numbers)

    def shift(self, values: Array | None, brief: bool = False) -> None:
        self._shift = values

    def cycle(self, b: Array) -> Array:
        loads = self._operator.by_step(b)
        shifts = None if self._shift is None else self._operator.by_step(self._shift)
        solution, x = np.empty_like(loads), np.zeros(self._operator.size)
        for k, rate in self._with_rates():
            defect = loads[k] / self._steps[k]
            defect -= self._matrix @ x
            defect += times(self._least_rate, x)
            if shifts is not None:
                own = shifts[k] / self._steps[k]
                defect -= own * x
                rate = own if rate is None else own + rate
            self._solver.shift(rate, brief=rate is not None)
            x = np.add(x, self._solver.cycle(defect), out=solution[k])
        return solution.ravel()

    def destroy(self) -> None:
        self._solver.destroy()
