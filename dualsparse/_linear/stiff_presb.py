"""The block preconditioner for an observation with springs."""

from collections.abc import Callable

import numpy as np

from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._linear.patch import Patch, nodes_around
from dualsparse._parallel import Array

_SPREADS = 2  # layers of nodes
_SOFT = 0.5


class StiffPresb:
    """As `Presb`, for Mo + diag(springs).

    The springs match H wherever both act on one node, which includes walls. A control often
    follows p just beside a zone of contact and not in it, so H is spread into that zone. The
    shift is then concentrated on the zone's edge, where one cycle is a poor inverse. Exact solves
    around the zone, before and after, mend that; a second cycle helps where those cost too much.
    """

    is_exact = False
    contracts = False

    def __init__(
        self,
        ops: Operators,
        springs: Array,
        is_thorough: bool,
        curvature: Curvature,
        alpha: float,
        state: StateSolver,
        adjoint: StateSolver,
    ) -> None:
        """`ops` are without the springs. Only if it `is_thorough` does it take that trouble."""
        self._operators, self._cycles = ops, 2 if is_thorough else 1
        self._state, self._adjoint = state, adjoint
        self._lumps = ops.Mo.of_cells and ops.E.follows_cells
        self._matched = springs + self._lumps * ops.Mo.weights
        H = ops.E.extend(curvature.diagonal) * (ops.E.follows_nodes / alpha)
        self._H, self._springs, self._patch = H, springs, None
        if is_thorough and (nodes := nodes_around(ops, springs > 0)) is not None:
            self._cycles, self._patch = 1, Patch(ops, nodes, self._matched, H, alpha)
        for _ in range(_SPREADS):
            around = H - (ops.A @ H) / (2 * ops.A.diagonal)
            H = np.where(springs > 0, np.maximum(H, around), H)
        ratio = np.divide(H, self._matched, out=np.zeros_like(H), where=self._matched > 0)
        self._theta = np.sqrt(ratio)
        if not ops.E.follows_cells:
            # Soft springs on a wall make Θ large, though Mo behind the wall is what counts then.
            self._theta *= self._theta * self._matched > _SOFT * ops.A.diagonal
        self._shift = self._theta * self._matched

    def __call__(self, adjoint_defect: Array, state_defect: Array) -> tuple[Array, Array]:
        if self._patch is None:
            return self._sweep(adjoint_defect, state_defect)
        A, Mo = self._operators.A, self._operators.Mo
        dy, dp = np.zeros_like(state_defect), np.zeros_like(state_defect)

        def defects() -> tuple[Array, Array]:
            tracked = Mo @ dy + self._springs * dy + A.transposed_times(dp)
            return adjoint_defect - tracked, state_defect - A @ dy + self._H * dp

        self._patch.add_solution((adjoint_defect, state_defect), dy, dp)
        for total, change in zip((dy, dp), self._sweep(*defects()), strict=True):
            total += change
        self._patch.add_solution(defects(), dy, dp)
        return dy, dp

    def _sweep(self, adjoint_defect: Array, state_defect: Array) -> tuple[Array, Array]:
        A, Mo = self._operators.A, self._operators.Mo
        z = self._inverse(self._state, A.__matmul__, state_defect + self._theta * adjoint_defect)
        load = adjoint_defect - self._matched * z
        if not self._lumps:
            load -= Mo @ z
        dp = self._inverse(self._adjoint, A.transposed_times, load)
        return z + self._theta * dp, dp

    def _inverse(self, solver: StateSolver, times: Callable[[Array], Array], b: Array) -> Array:
        solver.shift(self._shift)
        x = solver.cycle(b)
        for _ in range(self._cycles - 1):
            x += solver.cycle(b - times(x) - self._shift * x)
        return x

    def destroy(self) -> None:
        """The hierarchies belong to the elliptic solvers."""
