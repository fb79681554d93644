"""How the control answers a change in p: the matrix α d(Mu)/dp on the controls.

Each kind can be applied, for a Krylov method; has a diagonal stand-in, for preconditioners; and
can be written as the Schur complement of a sparse bordered matrix, for a factorization.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dualsparse._discrete.mass import ConsistentMass, Mass, PartialSolver
from dualsparse._parallel import Array, Mask, global_sum

_REGULARISATION = 1e-8


@dataclass(frozen=True)
class Bordered:
    """Unknowns on some sets of controls; the first is p, on all of them.

    Block (i, j) is `signs[i][j]` times the part of `matrix` between those sets, and block (i, i)
    gains `diagonals[i]`.
    """

    sets: list[Mask]
    signs: list[list[int]]
    diagonals: list[Array | None]
    matrix: PETSc.Mat | None = None


class Curvature(ABC):
    """`following` marks the controls that follow p. None means all, as while λ and μ are held."""

    is_diagonal = False

    def __init__(self, M: Mass, following: Mask | None) -> None:
        self.W = M.W
        self.is_full = following is None
        self.all = np.ones(M.W.size, dtype=bool)
        self.following = self.all if following is None else following
        self.pattern: list[np.ndarray] = [self.following]  # equal patterns make equal matrices
        # Controls where a multiplier, subtracted from dp, must keep the product at zero.
        self.constrained = np.zeros(0, dtype=np.intp)

    @cached_property
    def diagonal(self) -> Array:
        """A diagonal matrix that is close to it."""
        return self.W * self.following

    def root(self, P: Array) -> Array:
        """This rank's columns of a Q for which Q Qᵀ is close to P (this matrix) Pᵀ.

        At a small α, a Q with another range would be no help as a preconditioner.
        """
        following = np.flatnonzero(self.following)
        return P.take(following, axis=1) * np.sqrt(self.diagonal[following])

    def sparse_root(self) -> sparse.sparray:
        """This rank's block of a Q for which Q Qᵀ is this matrix, if the mass is lumped."""
        return sparse.diags_array(np.sqrt(self.diagonal))

    @abstractmethod
    def times(self, dp: Array, accuracy: float) -> Array:
        """The product; where it takes an iteration, to this relative accuracy."""

    @abstractmethod
    def bordered(self) -> Bordered: ...

    def destroy(self) -> None:  # noqa: B027
        """Free what applying the matrix has built."""


class DiagonalCurvature(Curvature):
    """W where the control follows p, and zero elsewhere."""

    is_diagonal = True

    def times(self, dp: Array, accuracy: float) -> Array:
        return self.diagonal * dp

    def bordered(self) -> Bordered:
        return Bordered([self.all], [[0]], [self.diagonal])


class MassCurvature(Curvature):
    """M."""

    def __init__(self, M: ConsistentMass) -> None:
        super().__init__(M, None)
        self._M = M

    def times(self, dp: Array, accuracy: float) -> Array:
        return self._M @ dp

    def bordered(self) -> Bordered:
        return Bordered([self.all], [[1]], [None], self._M.matrix.petsc)


class MajorizedCurvature(Curvature):
    """M − M D W⁻¹ M, with D marking the nodes where λ follows p instead."""

    def __init__(self, M: ConsistentMass, following: Mask) -> None:
        super().__init__(M, following)
        self._M = M

    def times(self, dp: Array, accuracy: float) -> Array:
        return self._M @ (dp - ~self.following * (self._M @ dp) / self.W)

    def bordered(self) -> Bordered:
        sets, signs = [self.all, ~self.following], [[1, -1], [-1, 0]]
        return Bordered(sets, signs, [None, self.W], self._M.matrix.petsc)


class ProjectedCurvature(Curvature):
    """M times the M-orthogonal projection on {u: u = 0 where `held`, Mu = 0 where `zero_mean`}.

    If no node is both, that is the difference of the projections on the functions that live on
    the nodes not held, and on those of zero mean. A node that is both is `constrained`.
    """

    def __init__(self, M: ConsistentMass, held: Mask, zero_mean: Mask) -> None:
        super().__init__(M, ~held & ~zero_mean)
        self._M = M
        self.pattern = [held, zero_mean]
        self._sets = [~held, zero_mean & ~held, zero_mean & held]
        self.constrained = np.flatnonzero(zero_mean & held)
        self._projections: list[tuple[int, PartialSolver | None]] | None = None

    def times(self, dp: Array, accuracy: float) -> Array:
        M = self._M
        if self._projections is None:
            loose, zero_mean, _ = self._sets
            total, *sizes = global_sum(M.comm, loose.size, loose.sum(), zero_mean.sum())
            self._projections = [
                (sign, None if size == total else PartialSolver(M, np.flatnonzero(kept)))
                for sign, kept, size in zip((1, -1), (loose, zero_mean), sizes, strict=True)
                if size
            ]
        moments, du = M @ dp, np.zeros_like(dp)
        for sign, solver in self._projections:
            du += sign * (dp if solver is None else solver.solve(moments, accuracy))
        return (M @ du) * ~self._sets[1]

    def root(self, P: Array) -> Array:
        following = np.flatnonzero(self.following)
        moments = self._M.matrix.rows_times(following, (~self._sets[1]).astype(float), P)
        return moments / np.sqrt(self.W[following])

    def bordered(self) -> Bordered:
        signs = [[0, 1, -1, 0], [1, -1, 0, -1], [-1, 0, 1, 1], [0, -1, 1, 0]]
        # The constraints at nodes that are both held and of zero mean can be dependent.
        diagonals = [None, None, None, _REGULARISATION * self.W]
        return Bordered([self.all, *self._sets], signs, diagonals, self._M.matrix.petsc)

    def destroy(self) -> None:
        for _, solver in self._projections or ():
            if solver is not None:
                solver.destroy()
        self._projections = None
