"""The mass matrix M of the controls, with its row sums W and a γ for which M ≤ W ≤ γM."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dualsparse._parallel import Array, Indices, global_sum
from dualsparse._petsc.ksp import Solver
from dualsparse._petsc.matrix import Matrix, diagonal_matrix
from dualsparse._profiling import event


class Mass(ABC):
    def __init__(self, comm: MPI.Comm, W: Array, gamma: float) -> None:
        self.comm, self.W, self.gamma = comm, W, gamma

    def norm(self, u: Array) -> float:
        """The lumped L² norm."""
        return math.sqrt(global_sum(self.comm, u @ (self.W * u))[0])

    @abstractmethod
    def __matmul__(self, u: Array) -> Array: ...

    @abstractmethod
    def solve(self, b: Array, reduction: float, guess: Array | None = None) -> Array:
        """M⁻¹b, with the error of the guess cut by at least this factor."""

    @abstractmethod
    def destroy(self) -> None: ...


class LumpedMass(Mass):
    """M = W."""

    def __init__(self, comm: MPI.Comm, W: Array) -> None:
        super().__init__(comm, W, 1.0)

    def __matmul__(self, u: Array) -> Array:
        return self.W * u

    def solve(self, b: Array, reduction: float, guess: Array | None = None) -> Array:
        return b / self.W

    def destroy(self) -> None:
        """It holds no PETSc object."""


class ConsistentMass(Mass):
    """Its spectrum is known, so Chebyshev's method solves with it and needs no inner products."""

    def __init__(self, comm: MPI.Comm, matrix: Matrix, W: Array, gamma: float) -> None:
        super().__init__(comm, W, gamma)
        self.matrix = matrix
        self.rate = (math.sqrt(gamma) - 1) / (math.sqrt(gamma) + 1)  # of the error, in each step

    def __matmul__(self, u: Array) -> Array:
        return self.matrix @ u

    def part(self, nodes: Indices) -> "ConsistentMass":
        """The rows and columns of these nodes. The caller destroys it."""
        return ConsistentMass(self.comm, self.matrix.restricted(nodes), self.W[nodes], self.gamma)

    @event("MassSolve")
    def solve(self, b: Array, reduction: float, guess: Array | None = None) -> Array:
        steps = math.ceil(math.log(reduction / 2) / math.log(self.rate))
        self._solver.ksp.setTolerances(max_it=steps)
        return self._solver.solve(b, guess)

    @cached_property
    def _solver(self) -> Solver:
        options = {
            "ksp_type": "chebyshev",
            "ksp_chebyshev_eigenvalues": f"{1 / self.gamma},1",
            "ksp_norm_type": "none",
            "pc_type": "jacobi",
        }
        lumped = diagonal_matrix(self.comm, self.W)
        try:
            return Solver("the mass matrix", options, self.matrix.petsc, lumped, "mass_")
        finally:
            lumped.destroy()  # the solver holds its own reference

    def destroy(self) -> None:
        if "_solver" in vars(self):
            self._solver.destroy()
        self.matrix.destroy()


class PartialSolver:
    """Solves the part of M x = b on some nodes, with x zero on the others."""

    def __init__(self, M: ConsistentMass, nodes: Indices) -> None:
        self._nodes, self._part = nodes, M.part(nodes)

    def solve(self, b: Array, reduction: float) -> Array:
        x = np.zeros_like(b)
        x[self._nodes] = self._part.solve(b[self._nodes], reduction)
        return x

    def destroy(self) -> None:
        self._part.destroy()
