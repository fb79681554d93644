"""Solves of the system that every method reduces to:

Mo dy + Aᵀ dp = adjoint defect
A dy  − H dp  = state defect,     H = Eᵀ (curvature) E / α
"""

from dataclasses import dataclass

import numpy as np

from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.system import Operators
from dualsparse._linear.border import Border
from dualsparse._linear.factorization import Factorization
from dualsparse._linear.krylov import SUBJECT, KeptKrylov
from dualsparse._linear.presb import Presb
from dualsparse._linear.probe import Probe
from dualsparse._linear.sizes import Sizes
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._profiling import event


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
        ops: Operators,
        sizes: Sizes,
        curvature: Curvature,
        alpha: float,
        preconditioner: Presb | Factorization,
        probe: Probe,
        krylov: KeptKrylov,
        border: Border | None,
    ) -> None:
        self.curvature, self.alpha, gain = curvature, alpha, probe.gain
        self._preconditioner, self._krylov, self._border = preconditioner, krylov, border
        self._operators, self._slack = ops, 1.0 if preconditioner.is_exact else probe.safety
        self._is_exact = preconditioner.is_exact and border is None
        # Errors are measured by their effect on the control, and over the whole domain: one that is
        # left where the regions or the active set hide it would surface in the next step.
        share, controlled = sizes.shares, sizes.actuated
        observed = sizes.observed or alpha / probe.reach**2
        self._y_scale = np.sqrt(np.maximum(ops.Mo.lumped, observed * share) / alpha)
        self._p_scale = np.sqrt(np.maximum(ops.E.lumped(ops.M.W), controlled * share)) / alpha
        # A step in p counts for less where the control ignores p, or rounding would dominate it.
        self._relevance = None
        if not curvature.is_full:
            following = ops.E.lumped(curvature.following.astype(float)) > 0
            self._relevance = np.maximum(following, np.sqrt(alpha / (alpha + gain)))
            # In an insulator, an error in the control makes a far larger one in the state.
            own_gain = ops.E.extend(curvature.following * ops.own_gain)
            self._p_scale = self._p_scale * np.sqrt(1 + own_gain / alpha)
        self._constraint_scale = np.sqrt(ops.M.W[curvature.constrained])
        # An error in H counts against the PDE's terms, which are smaller by up to α/gain.
        self._product_accuracy = min(1e-3, max(alpha / (alpha + gain), 1e-10))

    @event("CoupledSolve")
    def correct(
        self, defects: tuple[Array, Array], tolerance: float, reduction: float = 1e-12
    ) -> Correction:
        """Solve until the error is below `tolerance`, or `reduction` times the correction."""
        dy, dp = self._preconditioner(*defects)
        scaled = self._scaled(dy, dp, 0.0)
        if self._is_exact:
            size = self._energy_norm(scaled)
            return Correction(dy, dp, size, size, 1)
        size = self._norm(scaled)
        tolerance, reduction = tolerance / self._slack, reduction / self._slack
        if size <= tolerance:
            if not (self._preconditioner.contracts and self._slack == 1):
                dy, dp = np.zeros_like(dy), np.zeros_like(dp)
            return Correction(dy, dp, size, size * self._slack, 1)

        scaled, residual, iterations = self._krylov.solve(
            self._preconditioned_product, scaled, tolerance, reduction
        )
        dy, dp, multipliers = self._unscaled(scaled)
        error = residual * self._slack
        return Correction(
            dy, dp, self._energy_norm(scaled) + error, error, 1 + iterations, multipliers
        )

    def response(self, correction: Correction, state_defect: Array) -> Array:
        """H dp."""
        if self._is_exact:
            return self._operators.A @ correction.dy - state_defect
        return self._operators.E.extend(self._moments(correction.dp, correction.multipliers))

    def _moments(self, dp: Array, multipliers: Array | float) -> Array:
        dp = self._operators.E.restrict(dp) / self.alpha
        dp[self.curvature.constrained] -= multipliers / self.alpha
        return self.curvature.times(dp, self._product_accuracy)

    def _preconditioned_product(self, scaled: Array) -> Array:
        """In scaled unknowns, so that GMRES minimises the error in the control."""
        ops = self._operators
        dy, dp, multipliers = self._unscaled(scaled)
        moments = self._moments(dp, multipliers)
        load = ops.Mo @ dy + ops.A.transposed_times(dp)
        if (border := self._border) is not None:
            eta = border.multipliers(dy, moments)
            load, moments = load + border.load(eta), moments - border.moments(eta)
        images = load, ops.A @ dy - ops.E.extend(moments)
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

    def _energy_norm(self, scaled: Array) -> float:
        if self._relevance is None:
            return self._norm(scaled)
        n = self._relevance.size
        return self._norm(np.r_[scaled[:n], scaled[n : 2 * n] * self._relevance])

    def _norm(self, scaled: Array) -> float:
        norm = float(np.sqrt(global_sum(self._operators.comm, scaled @ scaled)[0]))
        if not np.isfinite(norm):
            raise LinearSolveError(SUBJECT, "NaN or infinity")
        return norm

    def destroy(self) -> None:
        self._preconditioner.destroy()
        self.curvature.destroy()
