"""Multigrid or a factorization: what solves have cost, and what those ahead would.

Work is in the units of `direct.py`.
"""

import math
from collections import Counter
from functools import cached_property

from petsc4py import PETSc

from dualsparse._linear.direct import FactorPlan, modest_plans
from dualsparse._linear.hierarchy import Level

_LEAST_SET_UP = 40  # in cycles; until that many are spent, no factorization is even considered
IN_A_BLOCK = 0.45  # the work of a cycle for each load, over that for a load alone
# A Newton step takes so many solves with exact factors, or the cycles of a solve to this accuracy.
_STEP_SOLVES, _STEP_ACCURACY = 15, 1e-6
_STALLED = 0.999  # a rate


class WorkModel:
    """Factors are made once they would have saved the work of making them (the ski-rental rule).

    However many solves follow, that costs at most twice the better way. Solves that are known to
    lie ahead count as if they were done. A *rough* solve is one with a floor.
    """

    def __init__(self, A: PETSc.Mat, symmetric: bool, levels: list[Level]) -> None:
        self._A, self._symmetric = A, symmetric
        matrices = (A, *(level.matrix for level in levels))
        self._cycle = sum(m.getInfo()["nz_used"] for m in matrices) / A.comm.size
        self._cycle += sum(level.plan.solve for level in levels if level.plan)
        self._chosen: FactorPlan | None = None
        self.serves_shifts = False  # whether each shift is to be factorized too
        self._done = Counter[tuple[float, int]]()  # solves, by their work and their number of loads
        self._rough_solves = self._rough_cycles = 0

    @cached_property
    def _plans(self) -> list[FactorPlan]:
        return modest_plans(self._A, self._symmetric)

    def cycles(self, accuracy: float, floor: float, rate: float) -> float:
        """That a solve is expected to take, if each cuts the error by this rate."""
        if floor:  # the first is left to multigrid, which then shows what they take
            return self._rough_cycles / max(self._rough_solves, 1)
        return max(math.log(accuracy) / math.log(min(max(rate, accuracy), _STALLED)), 1.0)

    def note_cycles(self, cycles: int, loads: int, floor: float) -> None:
        self._done[self._of_multigrid(cycles, loads), loads] += 1
        if floor:
            self._rough_solves += loads
            self._rough_cycles += loads * cycles

    def takes_factors(self, cycles: float, loads: int) -> bool:
        """Whether they are to solve for these loads, in place of so many cycles."""
        if self._chosen is None or self._chosen.work(loads) > self._of_multigrid(cycles, loads):
            return False
        self._done[self._chosen.work(loads), loads] += 1
        return True

    def choose(self, cycles: float, loads: int, blocks: float) -> FactorPlan | None:
        """The factors to make now, if any, with this many blocks of so many loads ahead."""
        work = self._of_multigrid(cycles, loads)
        work = min(work, self._chosen.work(loads)) if self._chosen else work
        solves = [*self._done.items(), ((work, loads), blocks)]
        if sum(work * count for (work, _), count in solves) < _LEAST_SET_UP * self._cycle:
            return None

        def saving(plan: FactorPlan) -> float:
            saved = (max(work - plan.work(n), 0) * count for (work, n), count in solves)
            return sum(saved) - plan.set_up

        best = max(self._plans, key=saving, default=None)
        return self._take(best) if best and saving(best) >= 0 else None

    def finds_weak(self, iterations: int, rate: float) -> bool:
        """Whether multigrid, at this rate, costs more than new factors at every Newton step."""
        if iterations < _LEAST_SET_UP or self.serves_shifts or not self._plans:
            return False
        work = self._of_multigrid(self.cycles(_STEP_ACCURACY, 0.0, rate), 1)
        return min(map(_newton_step, self._plans)) <= work

    def choose_for_shifts(self) -> FactorPlan:
        self.serves_shifts = True
        return self._take(min(self._plans, key=_newton_step))

    def give_up_factors(self) -> None:
        self._chosen, self._plans, self.serves_shifts = None, [], False

    def _take(self, plan: FactorPlan) -> FactorPlan:
        self._chosen = plan
        self._done.clear()
        return plan

    def _of_multigrid(self, cycles: float, loads: int) -> float:
        """To begin and to check a solve costs about half a cycle."""
        return (cycles + 0.5) * self._cycle * (1 + IN_A_BLOCK * (loads - 1))


def _newton_step(plan: FactorPlan) -> float:
    return plan.set_up + _STEP_SOLVES * plan.solve
