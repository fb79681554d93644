"""The block preconditioner of the multigrid path."""

from collections.abc import Callable

import numpy as np

from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._linear.patch import Patch, nodes_around
from dualsparse._parallel import Array

_SPREADS = 2  # layers of nodes, which is how far beside a penalised zone its control acts
_SOFT = 0.5  # a shift below this share of A's diagonal is no match for the bulk behind a wall


class Presb:
    """PRESB, extended to partial regions, active sets and a penalty on the diagonal of Mo.

    With y = z + Θp and Θ² Mo ≈ H, the coupled system is close to block triangular, with
    K = A + Θ Mo and Kᵀ on its diagonal. One multigrid cycle stands in for each.

    A control often follows p just beside a penalised zone and not in it, so H is spread into that
    zone. The shift is then concentrated on its edge, where one cycle is a poor inverse. If it
    `is_thorough`, exact solves around the zone mend that, or else a second cycle.
    """

    is_exact = False

    def __init__(
        self,
        ops: Operators,
        curvature: Curvature,
        alpha: float,
        state: StateSolver,
        adjoint: StateSolver,
        penalty: Array | None,
        is_thorough: bool,
    ) -> None:
        """`ops` are without the penalty."""
        self._operators, self._state, self._adjoint = ops, state, adjoint
        self._penalty = 0.0 if penalty is None else penalty
        self._repeats, self._patch = is_thorough, None
        overlaps = ops.Mo.of_cells and ops.E.follows_cells
        matched = self._penalty + overlaps * ops.Mo.lumped
        self._H = H = ops.E.lumped(curvature.diagonal) * (ops.E.is_field / alpha)
        if penalty is not None:
            if is_thorough and (nodes := nodes_around(ops, penalty > 0)) is not None:
                self._repeats, self._patch = False, Patch(ops, nodes, matched, H, alpha)
            for _ in range(_SPREADS):
                H = np.where(penalty > 0, np.maximum(H, H - (ops.A @ H) / (2 * ops.A.diagonal)), H)
        self._theta = np.sqrt(np.divide(H, matched, out=np.zeros_like(H), where=matched > 0))
        if penalty is not None and not ops.E.follows_cells:
            self._theta *= self._theta * matched > _SOFT * ops.A.diagonal
        self._shift = self._theta * matched if overlaps or penalty is not None else None
        # The spectrum lies in (0, 1] in this case, so that a bare sweep reduces the error.
        self.contracts = curvature.is_full and ops.everywhere and ops.A.symmetric

    def __call__(self, adjoint_defect: Array, state_defect: Array) -> tuple[Array, Array]:
        if self._patch is None:
            return self._sweep(adjoint_defect, state_defect)
        A, Mo = self._operators.A, self._operators.Mo
        dy, dp = np.zeros_like(state_defect), np.zeros_like(state_defect)

        def defects() -> tuple[Array, Array]:
            tracked = Mo @ dy + self._penalty * dy + A.transposed_times(dp)
            return adjoint_defect - tracked, state_defect - A @ dy + self._H * dp

        self._patch.add_solution((adjoint_defect, state_defect), dy, dp)
        for total, change in zip((dy, dp), self._sweep(*defects()), strict=True):
            total += change
        self._patch.add_solution(defects(), dy, dp)
        return dy, dp

    def _sweep(self, adjoint_defect: Array, state_defect: Array) -> tuple[Array, Array]:
        A, Mo = self._operators.A, self._operators.Mo
        z = self._inverse(self._state, A.__matmul__, state_defect + self._theta * adjoint_defect)
        load = adjoint_defect - (Mo.lumped * z if Mo.of_cells else Mo @ z)
        if np.ndim(self._penalty):
            load -= self._penalty * z
        dp = self._inverse(self._adjoint, A.transposed_times, load)
        z += self._theta * dp
        return z, dp

    def _inverse(self, solver: StateSolver, times: Callable[[Array], Array], b: Array) -> Array:
        solver.shift(self._shift)
        x = solver.cycle(b)
        if self._repeats and self._shift is not None:
            x += solver.cycle(b - times(x) - self._shift * x)
        return x

    def destroy(self) -> None:
        """The hierarchies belong to the elliptic solvers."""
