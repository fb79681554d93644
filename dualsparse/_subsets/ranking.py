"""The best sets that have been found, each checked against all limits."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from dualsparse._parallel import Array, Mask
from dualsparse._subsets.relaxation import Relaxed, SiteProgram
from dualsparse._subsets.rules import Rules
from dualsparse._subsets.screening import Screen

# Objectives count as equal if they differ by this share of themselves, or of that at rest.
_TIE, _ROUNDING = 1e-7, 1e-12
_OVERHEAD = 30  # a solve's time goes as the square of its unknowns plus this


class ProgramSource(Protocol):
    """A program that holds only those of the state's bounds which have mattered so far."""

    @property
    def current(self) -> SiteProgram: ...

    def adds_rows(self, x: Array) -> bool:
        """Whether x breaks further bounds. If so, `current` is a new program that has them."""


class Ranking:
    def __init__(
        self, source: ProgramSource, rules: Rules, places: int, poll: Callable[[], None]
    ) -> None:
        """`poll` may raise, to end the search."""
        self.source, self.rules, self._places, self._poll = source, rules, places, poll
        self.solves = self.work = 0
        self.best: list[Relaxed] = []
        self.cutoff = math.inf  # a set that does not beat this is not worth a search
        self._fitted: dict[bytes, Relaxed] = {}

    def screened(self, around: Relaxed, taken: Mask, free: Mask, more: int) -> Array | None:
        """As `Screen.bounds`."""
        self.work += _OVERHEAD**2
        return self._screen.bounds(around, taken, free, more)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.source.current)

    def relaxed(self, taken: Mask, free: Mask) -> Relaxed:
        self._poll()
        self.solves += 1
        self.work += (_OVERHEAD + self.source.current.steps * int((taken | free).sum())) ** 2
        return self.source.current.relaxed(taken, free, self.rules.vacancies(taken), self._poll)

    def checked(self, taken: Mask, free: Mask) -> Relaxed:
        """The same within all limits, unless it is too poor for a place without them."""
        while True:
            found = self.relaxed(taken, free)
            if not (self._may_enter(found) and self.source.adds_rows(found.x)):
                return found

    def fit(self, sites: Mask) -> Relaxed:
        """The optimum on a set that the rules admit. It gets a place if it is good enough."""
        if (key := np.packbits(sites).tobytes()) not in self._fitted:
            self._fitted[key] = found = self.checked(sites, np.zeros_like(sites))
            self.enter(found)
        return self._fitted[key]

    def enter(self, found: Relaxed) -> None:
        if not self._may_enter(found):
            return
        if any(np.array_equal(found.support, known.support) for known in self.best):
            return
        place = sum(self._precedes(known, found) for known in self.best)
        self.best = [*self.best[:place], found, *self.best[place:]][: self._places]
        if len(self.best) == self._places:
            self.cutoff = min(self.cutoff, self.below(self.best[-1].value))

    def _may_enter(self, found: Relaxed) -> bool:
        has_place = len(self.best) < self._places
        return math.isfinite(found.value) and (
            has_place or not self._precedes(self.best[-1], found)
        )

    def _precedes(self, one: Relaxed, other: Relaxed) -> bool:
        """Of equals the smaller, and then that whose sites were given first."""
        if one.value < self.below(other.value) or other.value < self.below(one.value):
            return one.value < other.value
        sites, others = (np.flatnonzero(each.support).tolist() for each in (one, other))
        return (len(sites), sites) <= (len(others), others)

    def below(self, value: float) -> float:
        """What counts as better than this."""
        if value == math.inf:
            return value
        return value - _TIE * abs(value) - _ROUNDING * self.source.current.at_rest


def strongest(strengths: Array, among: Mask) -> int:
    """Of equals the first, so that rounding does not decide in a symmetric part."""
    return int(np.argmax(among & (strengths >= (1 - _TIE) * strengths[among].max())))
