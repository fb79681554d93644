"""All limits but the control's bounds: one row for each unknown of the state, then general rows.

Vectors over them hold a rank's unknowns, and then its share of the general rows. Their multiplier
ν is positive at an upper limit, negative at a lower one, and zero in between. For a held ν, what
remains is a problem without constraints, with another load on the adjoint and another cost.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.vectors import clip
from dualsparse._parallel import Array, Mask, global_max, global_sum

RAMP = ""  # the name of its rows, which no constraint of a user's can have
NET_LOAD = "net load"  # that of the row which makes the loads sum to zero

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Box:
    """A lower and an upper limit for each entry; infinite where there is none."""

    lower: Array
    upper: Array

    @cached_property
    def limited(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def excess(self, values: Array) -> Array:
        """How far each is above its upper limit; negative where it is below the lower."""
        return values - clip(values, self.lower, self.upper)

    def tightened(self, margins: Array) -> Self:
        """Limits that are too close for these margins stay as they are."""
        inset = margins * (2 * margins < self.upper - self.lower)
        return type(self)(self.lower + inset, self.upper - inset)

    def admissible(self, nu: Array | float) -> Array:
        """The part of a multiplier that belongs to limits which are there."""
        return np.where(np.greater(nu, 0), np.isfinite(self.upper), np.isfinite(self.lower)) * nu

    def slackness(self, nu: Array, values: Array) -> Array:
        """An admissible ν times the slack. It is negative only at a violation."""
        return nu * (np.where(nu > 0, self.upper, np.where(nu < 0, self.lower, values)) - values)


@dataclass(frozen=True, eq=False)
class StateBounds(Box):
    given_size: float  # the largest Dirichlet value
    place: Callable[[int], str]  # where an unknown of this rank lies, for messages


@dataclass(frozen=True, eq=False)
class Constraints:
    comm: MPI.Comm
    state_bounds: StateBounds
    controls: int  # on this rank
    named: Mapping[str, Rows] = field(default_factory=dict)
    moved: Box | None = None  # the limits, if they are not those of the bounds and the rows

    @property
    def unknowns(self) -> int:
        return self.state_bounds.lower.size

    @cached_property
    def rows(self) -> Rows:
        """In the order of their names, which does not depend on how they were given."""
        none = Rows.free(self.comm, 0, self.unknowns, self.controls)
        return Rows.joined([none, *(self.named[name] for name in sorted(self.named))])

    @cached_property
    def box(self) -> Box:
        bounds, rows = self.state_bounds, self.rows
        given = Box(self.joined(bounds.lower, rows.lower), self.joined(bounds.upper, rows.upper))
        return self.moved or given

    @cached_property
    def exist(self) -> bool:
        return global_sum(self.comm, self.box.limited.sum())[0] > 0

    def joined(self, of_state: Array, of_rows: Array) -> Array:
        return np.r_[of_state, of_rows[self.rows.state.share]] if self.named else of_state

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The reverse."""
        own = vector[self.unknowns :]
        return vector[: self.unknowns], self.rows.state.gathered(own) if self.named else own

    def by_name(self, of_rows: Array) -> dict[str, Array]:
        ends = np.cumsum([len(self.named[name]) for name in sorted(self.named)], dtype=int)
        parts = dict(zip(sorted(self.named), np.split(of_rows, ends), strict=False))
        return {name: parts[name] for name in self.named}

    def values(self, y: Array, u: Array) -> Array:
        return self.joined(y, self.rows.values(y, u)) if self.named else y

    def ranges(self, state_range: float, u: Array) -> Array:
        return self.joined(np.full(self.unknowns, state_range), self.rows.ranges(state_range, u))

    def sensitivities(self, reach: float, W: Array) -> Array:
        return self.joined(np.full(self.unknowns, reach), self.rows.sensitivities(reach, W))

    def violations(self, y: Array, u: Array) -> Array:
        """The excess either way; zero where rounding explains it."""
        size = global_max(self.comm, np.abs(y), self.state_bounds.given_size)
        excess = np.abs(self.box.excess(self.values(y, u)))
        return excess * (excess > _ROUNDING * self.ranges(size, u))

    def are_broken(self, y: Array, u: Array) -> bool:
        return self.exist and global_max(self.comm, self.violations(y, u)) > 0

    def load(self, nu: Array) -> Array:
        """What ν takes from the adjoint's load g."""
        of_state, eta = self.split(nu)
        return of_state + self.rows.state.combined(eta) if self.named else of_state

    def prices(self, nu: Array, W: Array) -> tuple[Array, Array]:
        """What ν takes from p on the controls, and what it adds to the price of |u|."""
        eta = self.split(nu)[1]
        return self.rows.control.combined(eta) / W, self.rows.effort.combined(eta) / W

    def priced(self, cost: Cost, p: Array, nu: Array) -> Cost:
        """The cost with these prices, for this p. Where |u| has one, u keeps the sign of p."""
        if not self.named:
            return cost
        linear, absolute = self.prices(nu, cost.M.W)
        p_shift = -linear if cost.p_shift is None else cost.p_shift - linear
        sign = signs(cost, p + p_shift) * (absolute != 0)
        lower = np.where(sign > 0, np.maximum(cost.lower, 0), cost.lower)
        upper = np.where(sign < 0, np.minimum(cost.upper, 0), cost.upper)
        return replace(cost, lower=lower, upper=upper, p_shift=p_shift - sign * absolute)

    def net_adjoint(self, cost: Cost, p: Array, nu: Array | float) -> Array:
        """What these prices leave of p for the cost."""
        if not (self.named and isinstance(nu, np.ndarray)):
            return p
        linear, absolute = self.prices(nu, cost.M.W)
        is_free = (cost.lower < 0) & (cost.upper > 0)
        taken = np.where(is_free, clip(p - linear, -absolute, absolute), signs(cost, p) * absolute)
        return p - linear - taken

    def gap(self, cost: Cost, y: Array, u: Array, p: Array, nu: Array, y_error: float) -> float:
        """Their share of the duality gap, for a y that errs by about this much at each node."""
        if not self.exist:
            return 0.0
        slackness, W = self.box.slackness(nu, self.values(y, u)), cost.M.W
        linear, absolute = self.prices(nu, W)
        effort = W @ (absolute * np.abs(u) - (p - linear - self.net_adjoint(cost, p, nu)) * u)
        # An equality is never met exactly, and what its violation may gain counts too.
        terms = slackness[: self.unknowns].clip(0).sum() + np.abs(slackness[self.unknowns :]).sum()
        terms += max(effort, 0.0) + y_error * np.abs(self.load(nu)).sum()
        return global_sum(self.comm, terms)[0]


def signs(cost: Cost, wanted: Array) -> Array:
    """That of each control, if its bounds settle it, and otherwise that which is wanted."""
    return np.where((cost.lower >= 0) | ((cost.upper > 0) & (wanted >= 0)), 1.0, -1.0)
