"""The block preconditioner of the multigrid path."""

import numpy as np

from dualsparse._linear.curvature import Curvature
from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._parallel import Array, global_sum

_WEAK_COUPLING = 20  # gain/α up to which Θ = 0 serves Newton, and saves new coarse matrices
_STALE = 0.5  # the share of changed nodes at which new coarse matrices pay for themselves


class Presb:
    """PRESB, extended to partial regions and active sets.

    With y = z + Θp and Θ² Mo ≈ H, the coupled system is close to block triangular, with
    K = A + Θ Mo and Kᵀ on its diagonal. One multigrid cycle stands in for each.
    """

    is_exact = False

    def __init__(
        self,
        curvature: Curvature,
        alpha: float,
        gain: float,
        state: EllipticSolver,
        adjoint: EllipticSolver,
    ) -> None:
        ops = self._operators = curvature.operators
        self._state, self._adjoint = state, adjoint
        self._alpha, self._is_full = alpha, curvature.is_full
        self._following = curvature.following
        self._theta = np.zeros_like(ops.Wo)
        self._shift = None
        is_strong = curvature.is_full or gain / alpha > _WEAK_COUPLING
        if is_strong and ops.observes_cells and ops.controls_cells:
            lumped = ops.extend(ops.W * curvature.following) / alpha
            np.divide(lumped, ops.Wo, out=self._theta, where=ops.Wo > 0)
            np.sqrt(self._theta, out=self._theta)
            self._shift = self._theta * ops.Wo
        # The spectrum lies in (0, 1] in this case, so that a bare sweep reduces the error.
        self.contracts = curvature.is_full and ops.everywhere and ops.symmetric

    def suits(self, curvature: Curvature, alpha: float) -> bool:
        if alpha != self._alpha or curvature.is_full != self._is_full:
            return False
        changed, following = global_sum(
            self._operators.comm,
            np.count_nonzero(curvature.following != self._following),
            np.count_nonzero(curvature.following),
        )
        return changed <= _STALE * following

    def __call__(self, adjoint_defect: Array, state_defect: Array) -> tuple[Array, Array]:
        ops = self._operators
        self._state.shift(self._shift)
        self._adjoint.shift(self._shift)
        z = self._state.cycle(state_defect + self._theta * adjoint_defect)
        observed = ops.Wo * z if ops.observes_cells else ops.Mo @ z
        dp = self._adjoint.cycle(adjoint_defect - observed)
        z += self._theta * dp
        return z, dp

    def destroy(self) -> None:
        """The hierarchies belong to the elliptic solvers."""
