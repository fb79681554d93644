"""The block preconditioner of the multigrid path."""

import numpy as np

from dualsparse._linear.curvature import Curvature
from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._parallel import Array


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
        state: EllipticSolver,
        adjoint: EllipticSolver,
    ) -> None:
        ops = self._operators = curvature.operators
        self._state, self._adjoint = state, adjoint
        self._theta = np.zeros_like(ops.Wo)
        self._shift = None
        if ops.observes_cells and ops.controls_cells:
            lumped = ops.extend(ops.W * curvature.following) / alpha
            np.divide(lumped, ops.Wo, out=self._theta, where=ops.Wo > 0)
            np.sqrt(self._theta, out=self._theta)
            self._shift = self._theta * ops.Wo
        # The spectrum lies in (0, 1] in this case, so that a bare sweep reduces the error.
        self.contracts = curvature.is_full and ops.everywhere and ops.symmetric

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
