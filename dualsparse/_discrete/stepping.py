"""Implicit Euler as one state operator. Block row k is C (y_k − y_{k−1}) + τ_k A_k y_k.

With the rows scaled by τ, the adjoint is one for each unit of time, and its equation is the same
scheme run backwards.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.shifts import Shift, assembled, lumped, times
from dualsparse._discrete.state import (
    ACCURACY,
    Loads,
    MatrixSolver,
    ShiftingSolver,
    StateSolver,
    SteadyOperator,
)
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.blocks import Block, block_matrix
from dualsparse._petsc.matrix import Matrix, temporary, temporary_with_transpose


@dataclass(frozen=True, eq=False)
class SteppingOperator:
    """Steps with one A share the block of the longest and its solver, and add a multiple of C."""

    comm: MPI.Comm
    blocks: Sequence[SteadyOperator]  # A_k + C / lengths_k, which is regular even if A_k is not
    lengths: Array
    capacity: Shift  # C
    transposed_capacity: Shift
    steps: Array
    spare_bytes: float

    symmetric = False
    dimension = 3  # time fills a factorization as a dimension of space does

    @property
    def is_constant(self) -> bool:
        """Whether all steps have one A."""
        return all(block is self.blocks[0] for block in self.blocks)

    @property
    def volumes(self) -> Array:
        return np.outer(self.steps, self.blocks[0].volumes).ravel()

    @property
    def diagonal(self) -> Array:
        diagonal = np.array([block.diagonal for block in self.blocks])
        diagonal *= self.steps[:, None]
        diagonal += np.outer(1 - self.steps / self.lengths, lumped(self.capacity))
        return diagonal.ravel()

    @property
    def row_sums(self) -> Array:
        held = times(self.capacity, np.ones(self.size))
        terms = zip(self.steps, self.blocks, self.lengths, strict=True)
        sums = np.array([step * (block.row_sums - held / length) for step, block, length in terms])
        sums[0] += held
        return sums.ravel()

    @property
    def size(self) -> int:
        """This rank's unknowns in one step."""
        return self.blocks[0].volumes.size

    def by_step(self, vector: Array) -> Array:
        return vector.reshape(self.steps.size, self.size)

    def order(self, backwards: bool) -> range:
        return range(self.steps.size)[:: -1 if backwards else 1]

    def __matmul__(self, y: Array) -> Array:
        return self._times(y, backwards=False)

    def transposed_times(self, p: Array) -> Array:
        return self._times(p, backwards=True)

    def matrices(self, transposed: bool) -> tuple[list[Matrix], Shift]:
        """Those of the blocks, and C."""
        if transposed:
            return [block.transpose for block in self.blocks], self.transposed_capacity
        return [block.matrix for block in self.blocks], self.capacity

    def _times(self, vector: Array, backwards: bool) -> Array:
        (matrices, capacity), x = self.matrices(backwards), self.by_step(vector)
        image, previous = np.empty_like(x), np.zeros(self.size)
        for k in self.order(backwards):
            step, length = self.steps[k], self.lengths[k]
            np.multiply(matrices[k] @ x[k], step, out=image[k])
            if step < length:
                previous = previous - (1 - step / length) * x[k]
            image[k] -= times(capacity, previous)
            previous = x[k]
        return image.ravel()

    def solver(self, for_matrix: MatrixSolver, transposed: bool) -> StateSolver:
        solvers = [for_matrix(block, transposed) for block in self.blocks]
        return Sweep(self, transposed, solvers, self.order(transposed))

    def assembled(self) -> AbstractContextManager[tuple[PETSc.Mat, PETSc.Mat]]:
        with temporary(assembled(self.comm, self.capacity)) as capacity:
            blocks = [Block(k + 1, k, capacity, -1.0) for k in range(self.steps.size - 1)]
            for k, step in enumerate(self.steps):
                blocks.append(Block(k, k, self.blocks[k].matrix.petsc, step))
                blocks.append(Block(k, k, capacity, 1 - step / self.lengths[k]))
            sizes = [self.size] * self.steps.size
            return temporary_with_transpose(block_matrix(self.comm, sizes, sizes, blocks))

    def destroy(self) -> None:
        for block in dict.fromkeys(self.blocks):
            block.destroy()


class Sweep:
    """Solves step by step, each time for the change since the step before.

    An inexact solve then only distorts the capacity. Applied to the state itself, it would lose or
    gain a share of that in every step, however short.
    """

    def __init__(
        self,
        operator: SteppingOperator,
        transposed: bool,
        solvers: Sequence[ShiftingSolver],
        order: Sequence[int],
    ) -> None:
        self._operator, self._transposed, self._solvers = operator, transposed, solvers
        self._matrices, self._capacity = operator.matrices(transposed)
        self._order, self._steps = order, operator.steps
        self._nodes = global_sum(operator.comm, operator.size)[0]
        self._shift: Array | None = None
        self.iterations = 0

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(solver.name for solver in self._solvers))

    def in_order(self, steps: Sequence[int]) -> "Sweep":
        """The same matrix, with the steps in this order. It borrows this one's solvers."""
        return Sweep(self._operator, self._transposed, self._solvers, steps)

    def resolvents(self, loads: Loads, numbers: range, k: int, length: float) -> Iterator[Array]:
        """(A_k + C/length)⁻¹ of each, on the nodes of one step."""
        return self._solvers[k].solve_each(loads, numbers, shift=self._rates(k, length)[1])

    def _rates(self, k: int, length: float) -> tuple[Shift, Shift | None]:
        """The multiple of C in block k, and what a step of this length has beyond it."""
        own = self._operator.lengths[k]
        held = self._capacity * (1 / own)
        return held, None if length == own else held * (own / length - 1)

    def _with_rates(self) -> Iterator[tuple[int, Shift, Shift | None]]:
        """Like steps get the same objects, so that a solver sees that its shift is unchanged."""
        known = None
        for k in self._order:
            if known != (key := (self._steps[k], self._operator.lengths[k])):
                known, rates = key, self._rates(k, self._steps[k])
            yield k, *rates

    def solve(self, b: Array, accuracy: float = ACCURACY, floor: float = 0.0) -> Array:
        loads, comm = self._operator.by_step(b), self._operator.comm
        solution, x = np.empty_like(loads), np.zeros(self._operator.size)
        self.iterations, size = 0, 0.0
        for k, held, rate in self._with_rates():
            solver = self._solvers[k]
            defect = loads[k] / self._steps[k] - self._matrices[k] @ x + times(held, x)
            allowed = max(floor, accuracy * size) / self._steps.size  # the steps' errors add up
            x = np.add(x, solver.solve(defect, accuracy, allowed, rate), out=solution[k])
            self.iterations = max(self.iterations, solver.iterations)
            size = math.sqrt(global_sum(comm, x @ x)[0] / self._nodes)
        return solution.ravel()

    def solve_each(
        self, loads: Loads, numbers: range, accuracy: float = ACCURACY, floor: float = 0.0
    ) -> Iterator[Array]:
        return (self.solve(loads(number), accuracy, floor) for number in numbers)

    def shift(self, values: Array | None, brief: bool = False) -> None:
        self._shift = values

    def cycle(self, b: Array) -> Array:
        loads = self._operator.by_step(b)
        shifts = None if self._shift is None else self._operator.by_step(self._shift)
        solution, x = np.empty_like(loads), np.zeros(self._operator.size)
        for k, held, rate in self._with_rates():
            defect = loads[k] / self._steps[k]
            defect -= self._matrices[k] @ x
            defect += times(held, x)
            if shifts is not None:
                own = shifts[k] / self._steps[k]
                defect -= own * x
                rate = own if rate is None else own + rate
            self._solvers[k].shift(rate, brief=rate is not None)
            x = np.add(x, self._solvers[k].cycle(defect), out=solution[k])
        return solution.ravel()

    def destroy(self) -> None:
        for solver in dict.fromkeys(self._solvers):
            solver.destroy()
