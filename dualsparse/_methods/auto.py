"""The method that suits the problem, for as long as it does, and then Newton.

The paper proposes SNCG as the second stage. It helps only while no bound is active, and Newton is
faster even then (benchmarks/methods.py measures both).
"""

import math
from collections.abc import Callable

from dualsparse._methods.base import Builder, Task, recalled
from dualsparse._methods.continuation import continuation_levels
from dualsparse._methods.newton import Newton
from dualsparse._methods.sgs import Sgs
from dualsparse._methods.subspace import Subspace
from dualsparse._methods.wrapper import Wrapper
from dualsparse._records.memory import Memory, Notes
from dualsparse._records.result import Start

_MOST_BASES = 1.5  # the subspace method may fill its basis this many times in one solve
_FIRST_VERDICT = 6  # iterations of sGS
# What Newton costs, in sGS iterations: to begin, for a digit, and for a level of continuation.
_NEWTON_START, _NEWTON_DIGIT, _NEWTON_LEVEL = 20, 5, 20
_BY_NAME: dict[str, Builder] = {Sgs.name: Sgs, Newton.name: Newton, Subspace.name: Subspace}


class Auto(Wrapper):
    """It judges by iteration counts, never by the clock, so that runs repeat."""

    def __init__(self, task: Task, start: Start | None, first: Callable[..., Builder]) -> None:
        notes = recalled(start, "auto")
        build = _BY_NAME[notes.values["method"]] if notes else first(task, start)
        super().__init__(build(task, start))
        self._task, self._best = task, list(notes.values["best"]) if notes else [self.residual]

    def step(self) -> None:
        if self._is_poor():
            self.hand_over(Newton(self._task, self.as_start(self._task.system.cost.alpha)))
        self.inner.step()
        self._best.append(min(self._best[-1], self.residual))

    def _is_poor(self) -> bool:
        """Whether Newton would finish first. For sGS, it goes by the latest half of the steps."""
        done = len(self._best) - 1
        if self.name == Subspace.name:
            return done > _MOST_BASES * self._task.solvers.basis.capacity
        if self.name != Sgs.name or done < _FIRST_VERDICT:
            return False
        digits_each = math.log10(self._best[done // 2] / self._best[done]) / (done - done // 2)
        digits_left = math.log10(self._best[done] / self._task.tol)
        newton = _NEWTON_START + _NEWTON_DIGIT * digits_left
        newton += _NEWTON_LEVEL * continuation_levels(self._task)
        return digits_left > digits_each * newton

    @property
    def residual(self) -> float:
        return self.inner.residual

    @property
    def memory(self) -> Memory:
        return self.inner.memory | {"auto": Notes({"method": self.name, "best": self._best.copy()})}
