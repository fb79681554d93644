"""Branch and bound: take the strongest free site, or drop it."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from dualsparse._parallel import Mask
from dualsparse._subsets.ranking import Ranking, strongest
from dualsparse._subsets.relaxation import Relaxed


class _Node(NamedTuple):
    bound: float
    number: int  # negative, so that of equal bounds the newest comes first
    taken: Mask
    free: Mask
    parent: Relaxed | None


class Tree:
    """It follows the open node of the least bound down to a set, and leaves the drops for later."""

    def __init__(self, ranking: Ranking, taken: Mask, free: Mask) -> None:
        self.ranking, self._rules = ranking, ranking.rules
        self._open = [_Node(0.0, 0, taken, free, None)] if self._rules.admit(taken) else []
        self._made, self._unsolved = 0, math.inf

    @property
    def is_finished(self) -> bool:
        return not self._open or self._open[0].bound >= self.ranking.cutoff

    @property
    def is_proved(self) -> bool:
        return self.is_finished and self._unsolved >= self.ranking.cutoff

    @property
    def bound(self) -> float:
        """No set has a lower objective."""
        best = [self.ranking.below(found.value) for found in self.ranking.best[:1]]
        return min([self._unsolved, *best, *(node.bound for node in self._open[:1])])

    def plunge(self) -> None:
        """If a poll ends it, the node stays open."""
        dropped = self._descend(self._open[0])
        heapq.heappop(self._open)
        for node in dropped:
            heapq.heappush(self._open, node)

    def _descend(self, node: _Node) -> list[_Node]:
        ranking, rules, dropped = self.ranking, self._rules, list[_Node]()
        bound, _, taken, free, relaxed = node
        while True:
            free, vacancies = free & rules.open_to(taken), rules.vacancies(taken)
            if not free.any():
                if ranking.fit(taken).value == -math.inf:
                    self._unsolved = min(self._unsolved, bound)
                return dropped
            if relaxed is not None:
                bound, free = self._screened(relaxed, bound, taken, free)
                if bound >= ranking.cutoff:
                    return dropped
            if relaxed is None or not relaxed.serves(taken, free, vacancies):
                relaxed = (ranking.relaxed if relaxed else ranking.checked)(taken, free)
            relaxed = self._tried(relaxed, taken, free)
            bound = max(bound, relaxed.value)
            # If it needs no free site, all further sets have the same control.
            is_spent = relaxed.value > -math.inf and not (relaxed.support & free).any()
            if bound >= ranking.cutoff or (is_spent and ranking.fit(taken).value > -math.inf):
                return dropped
            site = np.arange(free.size) == strongest(relaxed.strengths, free)
            self._made += 1
            dropped.append(_Node(bound, -self._made, taken, free & ~site, relaxed))
            taken = taken | site

    def _tried(self, relaxed: Relaxed, taken: Mask, free: Mask) -> Relaxed:
        """If its support may be chosen, that is fitted, and may show limits that it breaks."""
        ranking = self.ranking
        while -math.inf < relaxed.value < ranking.cutoff and self._rules.admit(relaxed.support):
            ranking.fit(relaxed.support)
            if relaxed.source is ranking.source.current:
                break
            relaxed = ranking.relaxed(taken, free)
        return relaxed

    def _screened(
        self, around: Relaxed, bound: float, taken: Mask, free: Mask
    ) -> tuple[float, Mask]:
        """A higher bound, and the free sites that can still be part of a better set."""
        more = min(self._rules.vacancies(taken), int(np.count_nonzero(free)))
        if (bounds := self.ranking.screened(around, taken, free, more)) is None:
            return bound, free
        bounds = bounds.reshape(len(bounds), -1).min(axis=1)
        kept = free.copy()
        kept[free] = bounds < self.ranking.cutoff
        return max(bound, bounds.min()), kept
