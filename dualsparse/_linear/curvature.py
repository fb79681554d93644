"""How the control answers a change in p: the matrix α d(Mu)/dp on the control nodes.

Each kind can be applied, for a Krylov method, and written as the Schur complement of a sparse
bordered matrix, for a factorization.
"""

from dataclasses import dataclass

import numpy as np

from dualsparse._linear.mass import MassSolver
from dualsparse._parallel import Array, Mask, global_sum
from dualsparse._system import Operators

_REGULARISATION = 1e-8


@dataclass(frozen=True)
class Bordered:
    """Unknowns on some sets of nodes; the first is p, on all of them.

    Block (i, j) is `signs[i][j]` times the part of M between those sets, and block (i, i) gains
    `diagonals[i]`.
    """

    sets: list[Mask]
    signs: list[list[int]]
    diagonals: list[Array | None]


class Curvature:
    """M: the control follows p everywhere, as it does while λ and μ are held."""

    def __init__(self, operators: Operators, following: Mask | None = None) -> None:
        self.operators = operators
        self._all = np.ones(operators.W.size, dtype=bool)
        self.is_full = following is None
        self.following = self._all if following is None else following
        self.pattern = [self.following]  # equal patterns make equal matrices
        # Nodes where a multiplier, subtracted from dp, must keep the product at zero.
        self.constrained = np.zeros(0, dtype=np.intp)

    def times(self, dp: Array, accuracy: float) -> Array:
        """The product; where it takes an iteration, to this relative accuracy."""
        return self.operators.M @ dp

    def bordered(self) -> Bordered:
        return Bordered([self._all], [[1]], [None])

    def destroy(self) -> None:
        """Free what applying the matrix has built."""


class DiagonalCurvature(Curvature):
    """W where the control follows p, and zero elsewhere."""

    def times(self, dp: Array, accuracy: float) -> Array:
        return self.operators.W * self.following * dp

    def bordered(self) -> Bordered:
        return Bordered([self._all], [[0]], [self.operators.W * self.following])


class MajorizedCurvature(Curvature):
    """M − M D W⁻¹ M, with D marking the nodes where λ follows p instead."""

    def times(self, dp: Array, accuracy: float) -> Array:
        M, W = self.operators.M, self.operators.W
        return M @ (dp - ~self.following * (M @ dp) / W)

    def bordered(self) -> Bordered:
        return Bordered([self._all, ~self.following], [[1, -1], [-1, 0]], [None, self.operators.W])


class ProjectedCurvature(Curvature):
    """M times the M-orthogonal projection on {u: u = 0 where `held`, Mu = 0 where `silent`}.

    If no node is both, that is the difference of the projections on the functions that live on
    the nodes not held, and on the silent nodes. A node that is both is `constrained`.
    """

    def __init__(self, operators: Operators, held: Mask, silent: Mask) -> None:
        super().__init__(operators, ~held & ~silent)
        self.pattern = [held, silent]
        self._sets = [~held, silent & ~held, silent & held]
        self.constrained = np.flatnonzero(silent & held)
        self._projections: list[tuple[int, MassSolver | None]] | None = None

    def times(self, dp: Array, accuracy: float) -> Array:
        ops = self.operators
        if self._projections is None:
            loose, silent, _ = self._sets
            total, *sizes = global_sum(ops.comm, loose.size, loose.sum(), silent.sum())
            self._projections = [
                (sign, None if size == total else MassSolver(ops, kept))
                for sign, kept, size in zip((1, -1), (loose, silent), sizes, strict=True)
                if size
            ]
        moments, du = ops.M @ dp, np.zeros_like(dp)
        for sign, solver in self._projections:
            du += sign * (dp if solver is None else solver.solve(moments, accuracy))
        return (ops.M @ du) * ~self._sets[1]

    def bordered(self) -> Bordered:
        signs = [[0, 1, -1, 0], [1, -1, 0, -1], [-1, 0, 1, 1], [0, -1, 1, 0]]
        # The constraints at nodes that are both held and silent can be dependent.
        diagonals = [None, None, None, _REGULARISATION * self.operators.W]
        return Bordered([self._all, *self._sets], signs, diagonals)

    def destroy(self) -> None:
        for _, solver in self._projections or ():
            if solver is not None:
                solver.destroy()
        self._projections = None
