"""Load cases as one state operator: block k is the operator of case k, times its weight."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.stacked import Stack
from dualsparse._discrete.state import ACCURACY, Loads, MatrixSolver, StateSolver, SteadyOperator
from dualsparse._parallel import Array
from dualsparse._petsc.blocks import Block, block_matrix
from dualsparse._petsc.matrix import temporary_with_transpose


class CasesOperator:
    """The parts belong to the problems of the cases, which destroy them."""

    def __init__(
        self, parts: Sequence[SteadyOperator], weights: Array, stack: Stack, spare_bytes: float
    ) -> None:
        self.blocks, self._weights, self._stack = parts, weights, stack
        self.dimension, self.spare_bytes = parts[0].dimension, spare_bytes
        self.symmetric = all(part.symmetric for part in parts)

    @property
    def volumes(self) -> Array:
        return self._stack.scaled(self._weights, (part.volumes for part in self.blocks))

    @property
    def diagonal(self) -> Array:
        return self._stack.scaled(self._weights, (part.diagonal for part in self.blocks))

    @property
    def row_sums(self) -> Array:
        return self._stack.scaled(self._weights, (part.row_sums for part in self.blocks))

    def __matmul__(self, y: Array) -> Array:
        pairs = zip(self.blocks, self._stack.split(y), strict=True)
        return self._stack.scaled(self._weights, (part @ block for part, block in pairs))

    def transposed_times(self, p: Array) -> Array:
        pairs = zip(self.blocks, self._stack.split(p), strict=True)
        return self._stack.scaled(self._weights, (part.transpose @ block for part, block in pairs))

    def solver(self, for_matrix: MatrixSolver, transposed: bool) -> StateSolver:
        solvers = [part.solver(for_matrix, transposed) for part in self.blocks]
        return CaseByCase(solvers, self._weights, self._stack)

    def assembled(self) -> AbstractContextManager[tuple[PETSc.Mat, PETSc.Mat]]:
        pairs = enumerate(zip(self.blocks, self._weights, strict=True))
        blocks = [Block(k, k, part.matrix.petsc, weight) for k, (part, weight) in pairs]
        sizes = self._stack.sizes
        return temporary_with_transpose(block_matrix(self._stack.comm, sizes, sizes, blocks))

    def destroy(self) -> None:
        """It holds no PETSc object of its own."""


class CaseByCase:
    """Cases with the same matrix have the same solver, and with the same load one solve."""

    def __init__(self, solvers: list[StateSolver], weights: Array, stack: Stack) -> None:
        self._solvers, self._weights, self._stack = solvers, weights, stack
        self._is_shared = [solvers.count(solver) > 1 for solver in solvers]
        self._shift: Array | None = None
        self._shifts: Sequence[Array | None] = [None] * len(solvers)
        self.iterations = 0

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(solver.name for solver in self._solvers))

    def _loads(self, b: Array) -> list[Array]:
        return [part / w for part, w in zip(self._stack.split(b), self._weights, strict=True)]

    def solve(self, b: Array, accuracy: float = ACCURACY, floor: float = 0.0) -> Array:
        self.iterations, solutions, loads, firsts = 0, [], self._loads(b), self._firsts([b])
        for k in dict.fromkeys(firsts):
            solutions.append(self._solvers[k].solve(loads[k], accuracy, floor))
            self.iterations = max(self.iterations, self._solvers[k].iterations)
        return self._joined(firsts, solutions)

    def solve_each(
        self, loads: Loads, numbers: range, accuracy: float = ACCURACY, floor: float = 0.0
    ) -> Iterator[Array]:
        def of_case(k: int) -> Iterator[Array]:
            solver = self._solvers[k]
            return solver.solve_each(lambda i: self._loads(loads(i))[k], numbers, accuracy, floor)

        firsts = self._firsts(map(loads, numbers))
        solutions = zip(*map(of_case, dict.fromkeys(firsts)), strict=True)
        return (self._joined(firsts, each) for each in solutions)

    def _firsts(self, vectors: Iterable[Array]) -> list[int]:
        """For each case, the first that has its solver and its part of all these vectors."""
        is_alike = np.array([[a is b for a in self._solvers] for b in self._solvers])
        for parts in map(self._stack.split, vectors if any(self._is_shared) else ()):
            for k, earlier in np.argwhere(np.tril(is_alike, -1)):
                is_alike[k, earlier] = np.array_equal(parts[k], parts[earlier])
        self._stack.comm.Allreduce(MPI.IN_PLACE, is_alike, op=MPI.LAND)
        return is_alike.argmax(axis=1).tolist()

    def _joined(self, firsts: list[int], solutions: Sequence[Array]) -> Array:
        found, weights = dict(zip(dict.fromkeys(firsts), solutions, strict=True)), self._weights
        return np.concatenate([found[j] * (weights[j] / weights[k]) for k, j in enumerate(firsts)])

    def shift(self, values: Array | None, brief: bool = False) -> None:
        if values is not self._shift:
            self._shift = values
            self._shifts = [None] * len(self._solvers) if values is None else self._loads(values)

    def cycle(self, b: Array) -> Array:
        solutions = []
        for k, (solver, load) in enumerate(zip(self._solvers, self._loads(b), strict=True)):
            solver.shift(self._shifts[k], brief=self._is_shared[k] and self._shift is not None)
            solutions.append(solver.cycle(load))
        return np.concatenate(solutions)

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()
