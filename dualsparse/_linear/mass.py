"""Solves with a mass matrix. Its spectrum is known, so Chebyshev needs no inner products."""

import math

import numpy as np

from dualsparse._linear.ksp import Solver
from dualsparse._matrix import diagonal_matrix
from dualsparse._parallel import Array, Mask
from dualsparse._profiling import event
from dualsparse._system import Operators


class MassSolver:
    """Solves M x = b, or the part of that system on the `kept` nodes."""

    def __init__(self, operators: Operators, kept: Mask | None = None) -> None:
        self._kept = slice(None) if kept is None else np.flatnonzero(kept)
        self._part = None if kept is None else operators.M.restricted(np.flatnonzero(kept))
        self._lumped = diagonal_matrix(operators.comm, operators.W[self._kept])
        gamma = max(operators.gamma, 1 + 1e-12)
        self._rate = (math.sqrt(gamma) - 1) / (math.sqrt(gamma) + 1)
        options = {
            "ksp_type": "chebyshev",
            "ksp_chebyshev_eigenvalues": f"{1 / gamma},1",
            "ksp_norm_type": "none",
            "pc_type": "jacobi",
        }
        matrix = (self._part or operators.M).petsc
        self._solver = Solver("the mass matrix", options, matrix, self._lumped, "mass_")

    @event("MassSolve")
    def solve(self, b: Array, reduction: float, guess: Array | None = None) -> Array:
        """Cut the error of the guess by at least this factor."""
        steps = math.ceil(math.log(reduction / 2) / math.log(self._rate))
        self._solver.ksp.setTolerances(max_it=steps)
        if self._part is None:
            return self._solver.solve(b, guess)
        x = np.zeros_like(b)
        x[self._kept] = self._solver.solve(b[self._kept])
        return x

    def destroy(self) -> None:
        self._solver.destroy()
        self._lumped.destroy()
        if self._part is not None:
            self._part.destroy()
