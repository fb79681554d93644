"""Solves of the system that every method reduces to:

Mo dy + Aᵀ dp = adjoint defect
A dy  − H dp  = state defect,     H = Eᵀ (curvature) E / α
"""

from dataclasses import dataclass

import numpy as np

from dualsparse._linear.curvature import Curvature
from dualsparse._linear.factorization import Factorization
from dualsparse._linear.krylov import KrylovSolver
from dualsparse._linear.ksp import LinearSolveError
from dualsparse._linear.options import Options
from dualsparse._linear.presb import Presb
from dualsparse._parallel import Array, global_sum
from dualsparse._profiling import event

_SUBJECT = "the coupled system"


@dataclass(frozen=True)
class Correction:
    """Sizes are in the units of the control's L² norm."""

    dy: Array
    dp: Array
    size: float  # of the error before the correction
    error: float  # an estimate from above of what remains
    iterations: int
    multipliers: Array | float = 0.0  # on the curvature's constrained nodes


class CoupledSolver:
    def __init__(
        self,
        curvature: Curvature,
        alpha: float,
        preconditioner: Presb | Factorization,
        gain: float,
        slack: float,
        user: Options,
    ) -> None:
        """`slack` is the factor by which a preconditioned residual may understate the error."""
        self.curvature, self.alpha = curvature, alpha
        self._preconditioner, self._slack, self._user = preconditioner, slack, user
        ops = self._operators = curvature.operators
        # The energy norm, filled in where a region or an active set would leave it blind.
        volume, observed, controlled = global_sum(
            ops.comm, ops.volumes.sum(), ops.Wo.sum(), ops.W.sum()
        )
        share = ops.volumes / volume
        following = ops.extend(ops.W * curvature.following)
        blind = controlled * share * (1 if curvature.is_full else alpha / (alpha + gain))
        self._y_scale = np.sqrt(np.maximum(ops.Wo, observed * share) / alpha)
        self._p_scale = np.sqrt(np.maximum(following, blind)) / alpha
        self._constraint_scale = np.sqrt(ops.W[curvature.constrained])
        self._krylov: KrylovSolver | None = None

    @event("CoupledSolve")
    def correct(
        self, defects: tuple[Array, Array], tolerance: float, reduction: float = 1e-12
    ) -> Correction:
        """Solve until the error is below `tolerance`, or `reduction` times the correction."""
        dy, dp = self._preconditioner(*defects)
        scaled = self._scaled(dy, dp, 0.0)
        size = self._norm(scaled)
        tolerance, reduction = tolerance / self._slack, reduction / self._slack
        if self._preconditioner.is_exact:
            return Correction(dy, dp, size, size, 1)
        if size <= tolerance:
            if not (self._preconditioner.contracts and self._slack == 1):
                dy, dp = np.zeros_like(dy), np.zeros_like(dp)
            return Correction(dy, dp, size, size * self._slack, 1)

        if self._krylov is None:
            comm = self._operators.comm
            self._krylov = KrylovSolver(_SUBJECT, self._user, comm, scaled.size, "coupled_")
        scaled = self._krylov.solve_with(self._preconditioned_product, scaled, tolerance, reduction)
        dy, dp, multipliers = self._unscaled(scaled)
        ksp = self._krylov.ksp
        error = ksp.getResidualNorm() * self._slack
        size = self._norm(scaled[: 2 * dy.size]) + error
        return Correction(dy, dp, size, error, 1 + ksp.getIterationNumber(), multipliers)

    def response(self, correction: Correction, state_defect: Array) -> Array:
        """H dp."""
        if self._preconditioner.is_exact:
            return self._operators.A @ correction.dy - state_defect
        return self._operators.extend(self._moments(correction.dp, correction.multipliers))

    def _moments(self, dp: Array, multipliers: Array | float) -> Array:
        dp = self._operators.restrict(dp) / self.alpha
        dp[self.curvature.constrained] -= multipliers / self.alpha
        return self.curvature @ dp

    def _preconditioned_product(self, scaled: Array) -> Array:
        """In scaled unknowns, so that GMRES minimises the error in the control."""
        ops = self._operators
        dy, dp, multipliers = self._unscaled(scaled)
        moments = self._moments(dp, multipliers)
        images = ops.Mo @ dy + ops.At @ dp, ops.A @ dy - ops.extend(moments)
        violation = -moments[self.curvature.constrained] / self._constraint_scale
        return self._scaled(*self._preconditioner(*images), violation)

    def _scaled(self, dy: Array, dp: Array, rest: Array | float) -> Array:
        n = dy.size
        scaled = np.empty(2 * n + self._constraint_scale.size)
        np.multiply(dy, self._y_scale, out=scaled[:n])
        np.multiply(dp, self._p_scale, out=scaled[n : 2 * n])
        scaled[2 * n :] = rest
        return scaled

    def _unscaled(self, scaled: Array) -> tuple[Array, Array, Array]:
        n = self._y_scale.size
        multipliers = scaled[2 * n :] * (self.alpha / self._constraint_scale)
        return scaled[:n] / self._y_scale, scaled[n : 2 * n] / self._p_scale, multipliers

    def _norm(self, scaled: Array) -> float:
        norm = float(np.sqrt(global_sum(self._operators.comm, scaled @ scaled)[0]))
        if not np.isfinite(norm):
            raise LinearSolveError(_SUBJECT, "NaN or infinity")
        return norm

    def destroy(self) -> None:
        for part in (self._preconditioner, self.curvature, self._krylov):
            if part is not None:
                part.destroy()
