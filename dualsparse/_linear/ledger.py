"""Multigrid or a factorization: what solves have cost, and what those ahead would.

Work is in the units of `direct.py`.
"""

import math
from collections import Counter
from functools import cached_property

from petsc4py import PETSc

from dualsparse._linear.direct import Offer, modest_offers

_LOWEST_PRICE = 40  # in cycles; until that many are spent, no factorization is even considered
IN_A_BLOCK = 0.45  # the work of a cycle for each load, over that for a load alone
# A Newton step takes so many solves with exact factors, or the cycles of a solve to this accuracy.
_STEP_SOLVES, _STEP_ACCURACY = 15, 1e-6
_STALLED = 0.999  # a rate


class Ledger:
    """Rent or buy: factors are made once they would have saved their price.

    However many solves follow, that costs at most twice the better way. Solves that are known to
    lie ahead count as if they were done. A *rough* solve is one with a floor.
    """

    def __init__(self, A: PETSc.Mat, symmetric: bool, cycle: float) -> None:
        self._A, self._symmetric, self._cycle = A, symmetric, cycle
        self._bought: Offer | None = None
        self.serves_shifts = False  # whether each shift is to be factorized too
        self._paid = Counter[tuple[float, int]]()  # solves, by their work and their number of loads
        self._rough_solves = self._rough_cycles = 0

    @cached_property
    def _offers(self) -> list[Offer]:
        return modest_offers(self._A, self._symmetric)

    def cycles(self, accuracy: float, floor: float, rate: float) -> float:
        """That a solve is expected to take, if each cuts the error by this rate."""
        if floor:  # the first is left to multigrid, which then shows what they take
            return self._rough_cycles / max(self._rough_solves, 1)
        return max(math.log(accuracy) / math.log(min(max(rate, accuracy), _STALLED)), 1.0)

    def note_cycles(self, cycles: int, loads: int, floor: float) -> None:
        self._paid[self._of_multigrid(cycles, loads), loads] += 1
        if floor:
            self._rough_solves += loads
            self._rough_cycles += loads * cycles

    def takes_factors(self, cycles: float, loads: int) -> bool:
        """Whether they are to solve for these loads, in place of so many cycles."""
        if self._bought is None or self._bought.work(loads) > self._of_multigrid(cycles, loads):
            return False
        self._paid[self._bought.work(loads), loads] += 1
        return True

    def buy(self, cycles: float, loads: int, blocks: float) -> Offer | None:
        """The factors to make now, if any, with this many blocks of so many loads ahead."""
        work = self._of_multigrid(cycles, loads)
        work = min(work, self._bought.work(loads)) if self._bought else work
        solves = [*self._paid.items(), ((work, loads), blocks)]
        if sum(work * count for (work, _), count in solves) < _LOWEST_PRICE * self._cycle:
            return None

        def profit(offer: Offer) -> float:
            saved = (max(work - offer.work(n), 0) * count for (work, n), count in solves)
            return sum(saved) - offer.price

        best = max(self._offers, key=profit, default=None)
        return self._take(best) if best and profit(best) >= 0 else None

    def finds_weak(self, iterations: int, rate: float) -> bool:
        """Whether multigrid, at this rate, costs more than new factors at every Newton step."""
        if iterations < _LOWEST_PRICE or self.serves_shifts or not self._offers:
            return False
        work = self._of_multigrid(self.cycles(_STEP_ACCURACY, 0.0, rate), 1)
        return min(map(_newton_step, self._offers)) <= work

    def buy_for_shifts(self) -> Offer:
        self.serves_shifts = True
        return self._take(min(self._offers, key=_newton_step))

    def give_up_factors(self) -> None:
        self._bought, self._offers, self.serves_shifts = None, [], False

    def _take(self, offer: Offer) -> Offer:
        self._bought = offer
        self._paid.clear()
        return offer

    def _of_multigrid(self, cycles: float, loads: int) -> float:
        """To begin and to check a solve costs about half a cycle."""
        return (cycles + 0.5) * self._cycle * (1 + IN_A_BLOCK * (loads - 1))


def _newton_step(offer: Offer) -> float:
    return offer.price + _STEP_SOLVES * offer.solve
