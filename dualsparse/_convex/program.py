"""What the solvers take."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dualsparse._convex.models import Model
from dualsparse._parallel import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Groups:
    """Their members are `known` + `scales` x, for some entries of x; any further ones are fixed."""

    prices: Array  # positive
    of: Indices  # the group of each member
    known: Array
    entries: Indices
    scales: Array

    def sums(self, values: Array) -> Array:
        return np.bincount(self.of, values, self.prices.size)

    def times(self, x: Array) -> Array:
        return np.r_[self.scales * x[self.entries], np.zeros(self.of.size - self.entries.size)]

    def spread(self, values: Array, size: int) -> Array:
        """The transpose of `times`."""
        return np.bincount(self.entries, self.scales * values[: self.entries.size], size)

    def norms(self, x: Array) -> Array:
        return np.sqrt(self.sums((self.known + self.times(x)) ** 2))

    def restricted(self, kept: Mask) -> Self:
        """To the groups of these entries of x, which must be whole groups."""
        if not self.prices.size:
            return self
        is_free = kept[self.entries]
        groups = np.unique(self.of[: is_free.size][is_free])
        members = np.isin(self.of, groups)
        of, entries = np.searchsorted(groups, self.of[members]), (np.cumsum(kept) - 1)[self.entries]
        parts = self.known[members], entries[is_free], self.scales[is_free]
        return type(self)(self.prices[groups], of, *parts)


@dataclass(frozen=True, eq=False)
class Program:
    """A step x from a known point, in units that make its entries and their costs about one.

    Minimise ½ xᵀ(H + diagonal) x + slope·x + Σ price ‖members‖ over the groups, with
    lower ≤ x ≤ upper and C x ≤ slack. The `gradient` is slope + Cᵀ multipliers.
    """

    model: Model  # H and C
    diagonal: Array
    gradient: Array
    lower: Array
    upper: Array
    slack: Array
    is_equality: Mask
    multipliers: Array
    groups: Groups
