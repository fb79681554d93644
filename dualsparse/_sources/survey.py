"""The readings, and what a source at any place adds to them. Both are in sigmas."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dualsparse._parallel import Array, Indices
from dualsparse._sources.domain import Domain, Place
from dualsparse._sources.transfer import Mixing

KERNEL_ACCURACY = 1e-9  # of the adjoint solves, relative to their peaks, unless σ is tiny


@dataclass(frozen=True, eq=False)
class Survey:
    domain: Domain
    kernels: Array  # (sites, sensors, steps or their pairs)
    mixing: Mixing
    lengths: Array  # of the steps; a source's total is the sum of its rates times these
    is_in_time: bool
    excess: Array  # (sensors, steps): the readings, less what they would be with no source
    precisions: Array  # 1/σ for each; zero if it was not read

    @cached_property
    def _read(self) -> Indices:
        return np.flatnonzero(self.precisions)

    @cached_property
    def _weights(self) -> Array:
        return self.precisions.ravel()[self._read]

    @cached_property
    def data(self) -> Array:
        return self.excess.ravel()[self._read] * self._weights

    @property
    def square(self) -> float:
        """χ² with no source."""
        return float(self.data @ self.data)

    @property
    def sensors(self) -> Indices:
        """That of each entry of `data`."""
        return self._read // self.lengths.size

    @property
    def limit(self) -> float:
        """The largest χ² that noise explains: its mean, and two standard deviations."""
        return self.data.size + 2 * math.sqrt(2 * self.data.size)

    @cached_property
    def resolution(self) -> float:
        """A unit rate with less effect than this is lost in the kernels' errors."""
        allowed = self.domain.allowed
        peaks = np.array([np.abs(x[allowed]).max(axis=0) for x in self.kernels.swapaxes(0, 1)])
        return 10 * KERNEL_ACCURACY * float(np.linalg.norm(self.columns(peaks), axis=0).max())

    def columns(self, kernels: Array) -> Array:
        """From (..., sensors, steps) to (..., data, steps): the effect of a unit rate in each."""
        table = self.mixing(kernels).reshape(*kernels.shape[:-2], -1, self.lengths.size)
        return table[..., self._read, :] * self._weights[:, None]

    def effects(self, place: Place) -> Array:
        return self.columns(self._blended(place, place.shares[None])[0])

    def effect_slopes(self, place: Place) -> Array:
        return self.columns(self._blended(place, place.share_slopes))

    def added(self, places: Sequence[Place], rates: Array) -> Array:
        """What these sources add to all readings, as a table like `excess`."""
        kernels = (self._blended(place, place.shares[None])[0] for place in places)
        tables = (self.mixing(each) @ own for each, own in zip(kernels, rates, strict=True))
        return sum(tables, np.zeros_like(self.excess))

    def _blended(self, place: Place, shares: Array) -> Array:
        kernels = self.kernels[place.sites]
        return (shares @ kernels.reshape(len(kernels), -1)).reshape(-1, *kernels.shape[1:])

    def without(self, sensor: int) -> Self:
        precisions = self.precisions.copy()
        precisions[sensor] = 0
        other = dataclasses.replace(self, precisions=precisions)
        vars(other)["resolution"] = self.resolution  # it takes a pass over all kernels
        return other
