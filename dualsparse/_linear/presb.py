"""The block preconditioner of the multigrid path."""

import numpy as np

from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._parallel import Array


class Presb:
    """PRESB, extended to partial regions and active sets.

    With y = z + Θp and Θ² Mo ≈ H, the coupled system is close to block triangular, with
    K = A + Θ Mo and Kᵀ on its diagonal. One multigrid cycle stands in for each.
    """

    is_exact = False

    def __init__(
        self,
        ops: Operators,
        curvature: Curvature,
        alpha: float,
        state: StateSolver,
        adjoint: StateSolver,
    ) -> None:
        self._operators, Wo = ops, ops.Mo.weights
        self._state, self._adjoint = state, adjoint
        self._theta = np.zeros_like(Wo)
        self._shift = None
        if ops.Mo.of_cells and ops.E.follows_cells:
            lumped = ops.E.extend(curvature.diagonal) / alpha
            np.divide(lumped, Wo, out=self._theta, where=Wo > 0)
            np.sqrt(self._theta, out=self._theta)
            self._shift = self._theta * Wo
        # The spectrum lies in (0, 1] in this case, so that a bare sweep reduces the error.
        self.contracts = curvature.is_full and ops.everywhere and ops.A.symmetric

    def __call__(self, adjoint_defect: Array, state_defect: Array) -> tuple[Array, Array]:
        ops = self._operators
        self._state.shift(self._shift)
        self._adjoint.shift(self._shift)
        z = self._state.cycle(state_defect + self._theta * adjoint_defect)
        observed = ops.Mo.weights * z if ops.Mo.of_cells else ops.Mo @ z
        dp = self._adjoint.cycle(adjoint_defect - observed)
        z += self._theta * dp
        return z, dp

    def destroy(self) -> None:
        """The hierarchies belong to the elliptic solvers."""
