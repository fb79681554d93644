"""The discrete problem: three matrices and a few vectors, with no mesh in sight.

    minimise   ½ yᵀ Mo y − gᵀy + c  +  α/2 uᵀ M u  +  L¹ term
    subject to A y = Eᵀ M u + f,   lower ≤ u ≤ upper

y and p live on the free nodes, u on the control nodes, and E takes the first to the second. The
L¹ term is βᵀ|M u| in the `dual` discretization and βᵀ|W u| in the others. docs/method.md derives
all of it, in these symbols.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from dualsparse._matrix import Matrix
from dualsparse._parallel import Array, Indices, Mask, global_sum


@dataclass(frozen=True, eq=False)
class Operators:
    """What stays the same when the target or the costs change."""

    comm: MPI.Comm
    discretization: str
    dimension: int
    A: Matrix
    At: Matrix  # the same object as A if that is symmetric
    Mo: Matrix
    M: Matrix  # diagonal in the `lumped` discretization
    W: Array
    gamma: float  # M ≤ W ≤ γM
    shared_free: Indices  # nodes that are both free and controlled, among the free nodes
    shared_control: Indices  # the same nodes, among the control nodes
    volumes: Array  # ∫φ over the domain, on the free nodes
    Wo: Array  # full row sums of Mo
    observes_cells: bool
    controls_cells: bool
    everywhere: bool  # control and observation both cover the domain

    @property
    def symmetric(self) -> bool:
        return self.At is self.A

    def restrict(self, p: Array) -> Array:
        """E p."""
        return _moved(p, self.shared_free, self.shared_control, self.W.size)

    def extend(self, u: Array) -> Array:
        """Eᵀ u."""
        return _moved(u, self.shared_control, self.shared_free, self.volumes.size)

    def norm(self, u: Array) -> float:
        """The lumped L² norm over the control region."""
        return float(np.sqrt(global_sum(self.comm, u @ (self.W * u))[0]))

    def destroy(self) -> None:
        for matrix in (self.A, self.At, self.Mo, self.M):
            matrix.destroy()


def _moved(values: Array, source: Indices, destination: Indices, size: int) -> Array:
    if source.size == size == values.size:
        return values
    moved = np.zeros(size)
    moved[destination] = values[source]
    return moved


@dataclass(frozen=True, eq=False)
class System:
    """The operators with one set of data."""

    operators: Operators
    f: Array
    g: Array
    c: float
    alpha: float
    beta: Array
    lower: Array
    upper: Array

    @property
    def is_dual(self) -> bool:
        return self.operators.discretization == "dual"

    @cached_property
    def allowed_signs(self) -> tuple[Mask, Mask]:
        """Where the bounds let M u be negative, and where positive."""
        M = self.operators.M
        return M @ (self.lower < 0).astype(float) > 0, M @ (self.upper > 0).astype(float) > 0

    @cached_property
    def lambda_box(self) -> tuple[Array, Array]:
        """The range of λ: [−β, β], or one end of it where the bounds fix the sign of M u.

        The L¹ term is linear there. Left free, λ could trade any amount with μ, and the iteration
        would crawl along that valley. `nodal` and `lumped` have no λ.
        """
        if not self.is_dual:
            return np.zeros_like(self.beta), np.zeros_like(self.beta)
        may_fall, may_rise = self.allowed_signs
        return (
            np.where(may_fall, -self.beta, self.beta * may_rise),
            np.where(may_rise, self.beta, -self.beta * may_fall),
        )

    def prox(self, u: Array, step: float = 1.0) -> Array:
        """The W-proximal map of the nodewise terms, scaled by step/α.

        Those are the bounds and, unless λ carries it, the L¹ term.
        """
        if not self.is_dual:
            u = soft(u, self.beta * (step / self.alpha))
        return clip(u, self.lower, self.upper)

    def sparse_control(self, p: Array) -> Array:
        """The pointwise optimality condition, clip(soft(p, β)/α), for p on the control nodes."""
        return clip(soft(p, self.beta) / self.alpha, self.lower, self.upper)

    def defects(self, y: Array, p: Array, Mu: Array) -> tuple[Array, Array]:
        """The residuals of the adjoint equation and of the state equation."""
        ops = self.operators
        return self.g - ops.Mo @ y - ops.At @ p, self.f + ops.extend(Mu) - ops.A @ y


@dataclass(frozen=True)
class Point:
    """A point of the dual problem, with the state that belongs to its p."""

    y: Array
    p: Array
    lam: Array
    m: Array  # M μ, which unlike μ vanishes where no bound is active

    def beyond(self, previous: Self, weight: float) -> Self:
        """This point, moved further along the line from `previous`."""
        pairs = zip(vars(self).values(), vars(previous).values(), strict=True)
        return type(self)(*(extrapolate(new, old, weight) for new, old in pairs))


def extrapolate(new: Array, old: Array, weight: float) -> Array:
    result = new - old
    result *= weight
    result += new
    return result


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """As `numpy.clip`, which is slower with arrays for bounds."""
    result = np.maximum(x, lower)
    return np.minimum(result, upper, out=result)


def soft(x: Array, threshold: Array) -> Array:
    return x - clip(x, -threshold, threshold)
