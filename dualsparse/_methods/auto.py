"""sGS-mABCD for as long as it is the cheaper way to the tolerance, and then Newton.

The paper proposes SNCG as the second stage. It helps only while no bound is active, and Newton is
faster even then (benchmarks/methods.py measures both).
"""

import math

from dualsparse._discrete.system import Point
from dualsparse._methods.base import Method, Task
from dualsparse._methods.newton import Newton, continuation_levels
from dualsparse._methods.sgs import Sgs
from dualsparse._parallel import Array
from dualsparse._records.result import Start

_FIRST_VERDICT = 6  # iterations
# What Newton costs, in sGS iterations: to begin, for a digit, and for a level of continuation.
_NEWTON_START, _NEWTON_DIGIT, _NEWTON_LEVEL = 20, 5, 20


class Auto:
    """It judges by iteration counts, never by the clock, so that runs repeat."""

    def __init__(self, task: Task, start: Start | None) -> None:
        self._task = task
        sgs_was_slow = start is not None and start.method == Newton.name
        first = Newton if task.system.cost.lumps_mass or sgs_was_slow else Sgs
        self._method: Method = first(task, start)
        self._best = [self.residual]
        self._earlier_iterations = 0

    def step(self) -> None:
        if self.name != "newton" and self._is_poor():
            self._earlier_iterations = self.linear_iterations
            self._method = Newton(self._task, self._handover())
        self._method.step()
        self._best.append(min(self._best[-1], self.residual))

    def _handover(self) -> Start:
        alpha = self._task.system.cost.alpha
        return Start(self.point, self.control, self.state, alpha, self.name)

    def _is_poor(self) -> bool:
        """Whether Newton would finish before sGS, going by the latest half of the iterations."""
        done = len(self._best) - 1
        if done < _FIRST_VERDICT:
            return False
        digits_each = math.log10(self._best[done // 2] / self._best[done]) / (done - done // 2)
        digits_left = math.log10(self._best[done] / self._task.tol)
        newton = _NEWTON_START + _NEWTON_DIGIT * digits_left
        newton += _NEWTON_LEVEL * continuation_levels(self._task)
        return digits_left > digits_each * newton

    @property
    def name(self) -> str:
        return self._method.name

    @property
    def patience(self) -> int:
        return self._method.patience

    @property
    def residual(self) -> float:
        return self._method.residual

    @property
    def linear_iterations(self) -> int:
        return self._earlier_iterations + self._method.linear_iterations

    @property
    def point(self) -> Point:
        return self._method.point

    @property
    def state(self) -> Array:
        return self._method.state

    @property
    def control(self) -> Array:
        return self._method.control
