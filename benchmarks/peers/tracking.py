"""The tracking term as a function of the control alone, for the gradient methods."""

import numpy as np

from dualsparse._discrete.system import System
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array

# The unpreconditioned norm saves one cycle a solve.
_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right"}
CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
}


class Tracking:
    """Each solve cuts the defect of its guess by `reduction`, so errors fall as the steps do."""

    def __init__(self, system: System, reduction: float, factorize: bool) -> None:
        self._system, self._reduction = system, reduction
        krylov = _CG if system.operators.A.symmetric else _GMRES
        self._solvers = LinearSolvers(system.operators, CHOLESKY if factorize else krylov)

    def state_and_adjoint(self, u: Array, y: Array, p: Array) -> tuple[Array, Array]:
        """From the guesses y and p. The gradient in the metric W is −p."""
        system, ops = self._system, self._system.operators
        y = y + self._state(system.f + ops.E.extend(ops.M.W * u) - ops.A @ y)
        return y, p + self._adjoint(system.g - ops.Mo @ y - ops.A.transposed_times(p))

    def lipschitz_constant(self) -> float:
        """By the power method. A constant is so near the eigenvector that one step does."""
        ops = self._system.operators
        first = self._state(ops.E.extend(ops.M.W))
        if not (ops.everywhere and ops.A.symmetric):  # else A⁻¹W has the Hessian's eigenvectors
            first = self._adjoint(ops.Mo @ first)
        first = ops.E.restrict(first)
        second = self._state(ops.E.extend(ops.M.W * first))
        return float(second @ (ops.Mo @ second)) / ops.M.norm(first) ** 2

    def _state(self, b: Array) -> Array:
        return self._solvers.state.solve(b, accuracy=self._reduction)

    def _adjoint(self, b: Array) -> Array:
        return self._solvers.adjoint.solve(b, accuracy=self._reduction)

    def zero(self) -> Array:
        return np.zeros_like(self._system.f)

    def close(self) -> None:
        self._solvers.destroy()
