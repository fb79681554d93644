"""Which sets of sites may be chosen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualsparse._parallel import Array, Mask


@dataclass(frozen=True, eq=False)
class Rules:
    count: int  # the most
    forced: Mask  # the sites that their bounds keep on
    distances: Array  # between each two
    spacing: float  # the least distance
    sizes: Array  # these may add up to one

    @cached_property
    def conflicts(self) -> Mask:
        return (self.distances < self.spacing) & ~np.eye(self.sizes.size, dtype=bool)

    def admit(self, sites: Mask) -> bool:
        is_few = np.count_nonzero(sites) <= self.count and self.sizes @ sites <= 1
        return bool(is_few and not self.conflicts[sites][:, sites].any())

    def vacancies(self, taken: Mask) -> int:
        return self.count - int(np.count_nonzero(taken))

    def open_to(self, taken: Mask) -> Mask:
        """The sites that may join these."""
        fits = (self.sizes <= 1 - self.sizes @ taken) & (self.vacancies(taken) > 0)
        return fits & ~(taken | self.conflicts[taken].any(axis=0))
