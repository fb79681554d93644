"""The tracking term as a function of the control alone, for the gradient methods."""

import numpy as np

from dualsparse._discrete.system import System
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array

# The operator is symmetric, and the unpreconditioned norm saves one cycle a solve.
_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
}


class Tracking:
    """Each solve cuts the defect of its guess by `reduction`, so errors fall as the steps do."""

    def __init__(self, system: System, reduction: float, factorize: bool) -> None:
        self._system, self._reduction = system, reduction
        self._solvers = LinearSolvers(system.operators, _CHOLESKY if factorize else _CG)

    def state_and_adjoint(self, u: Array, y: Array, p: Array) -> tuple[Array, Array]:
        """From the guesses y and p. The gradient in the metric W is −p."""
        system, ops = self._system, self._system.operators
        y = y + self._solve(system.f + ops.E.extend(ops.M.W * u) - ops.A @ y)
        return y, p + self._solve(system.g - ops.Mo @ y - ops.A.transposed_times(p))

    def lipschitz_constant(self) -> float:
        """By the power method on A⁻¹W. A constant is so near its eigenvector that two steps do."""
        ops = self._system.operators
        first = ops.E.restrict(self._solve(ops.E.extend(ops.M.W)))
        second = self._solve(ops.E.extend(ops.M.W * first))
        return float(second @ (ops.Mo @ second)) / ops.M.norm(first) ** 2

    def _solve(self, b: Array) -> Array:
        return self._solvers.state.solve(b, accuracy=self._reduction)

    def zero(self) -> Array:
        return np.zeros_like(self._system.f)

    def close(self) -> None:
        self._solvers.destroy()
