"""Bounds on the state. Their multiplier ν is a load on the adjoint equation:

Mo y + Aᵀp = g − ν,    with ν ≥ 0 at the ceiling, ν ≤ 0 at the floor and ν = 0 in between.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from dualsparse._discrete.vectors import clip
from dualsparse._parallel import Array, Mask, global_max, global_sum

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Limits:
    """A floor and a ceiling for each unknown of the state; infinite where there is none."""

    comm: MPI.Comm
    floor: Array
    ceiling: Array
    given_size: float  # the largest Dirichlet value
    place: Callable[[int], str]  # where an unknown of this rank lies, for messages

    @cached_property
    def limited(self) -> Mask:
        return np.isfinite(self.floor) | np.isfinite(self.ceiling)

    @cached_property
    def exist(self) -> bool:
        return global_sum(self.comm, self.limited.sum())[0] > 0

    def size(self, y: Array) -> float:
        return global_max(self.comm, np.abs(y), self.given_size)

    def excess(self, y: Array) -> Array:
        """How far y is above the ceiling; negative where it is below the floor."""
        return y - clip(y, self.floor, self.ceiling)

    def violation(self, y: Array) -> float:
        """The largest excess either way, or zero if rounding explains it."""
        if not self.exist:
            return 0.0
        worst = global_max(self.comm, np.abs(self.excess(y)))
        return worst if worst > _ROUNDING * self.size(y) else 0.0

    def relative_violation(self, y: Array) -> float:
        violation = self.violation(y)
        return violation and violation / max(self.size(y), violation)

    def tightened(self, margin: float) -> Self:
        inset = np.minimum(margin, (self.ceiling - self.floor) / 2)
        return replace(self, floor=self.floor + inset, ceiling=self.ceiling - inset)

    def admissible(self, nu: Array | float) -> Array:
        """The part of a multiplier that belongs to limits which are there."""
        kept = np.where(np.greater(nu, 0), np.isfinite(self.ceiling), np.isfinite(self.floor))
        return kept * nu

    def slackness(self, nu: Array, y: Array) -> Array:
        """An admissible ν times the room that y leaves. It is negative only at a violation."""
        return nu * (np.where(nu > 0, self.ceiling, np.where(nu < 0, self.floor, y)) - y)

    def gap(self, nu: Array, y: Array, y_error: float) -> float:
        """Their share of the duality gap, for a y that errs by about this much at each node."""
        terms = np.maximum(self.slackness(nu, y), 0).sum() + y_error * np.abs(nu).sum()
        return global_sum(self.comm, terms)[0]
