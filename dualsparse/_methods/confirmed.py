"""A method's claim to have converged, checked against the certificate."""

from dataclasses import replace

from dualsparse._methods.base import Builder, Task, recalled
from dualsparse._methods.wrapper import Wrapper
from dualsparse._parallel import Array
from dualsparse._records.memory import Memory, Notes
from dualsparse._records.result import Start

_LARGEST_GAP = 3  # times tol and the objective
_LARGEST_BOUND = 10  # times tol and the control's norm
_TIGHTENING, _TIGHTEST = 30, 1e-14  # beyond that, only rounding is left


class Confirmed(Wrapper):
    """A control within `tol` can still have a wrong state, if the operator magnifies its error.

    So the method goes on, more tightly, unless the gap or the error bound is small too.
    """

    def __init__(self, task: Task, start: Start | None, build: Builder) -> None:
        self._task, self._build, self._tol = task, build, task.tol
        if notes := recalled(start, "confirmed"):
            self._tol = notes.values["tol"]
        super().__init__(build(replace(task, tol=self._tol), start))
        self._judge()

    def step(self) -> None:
        if self.inner.residual <= self._tol and self._tol > _TIGHTEST:
            self._tol /= _TIGHTENING
            start = self.as_start(self._task.system.cost.alpha)
            self.hand_over(self._build(replace(self._task, tol=self._tol), start))
        if self.inner.residual > self._tol:
            self.inner.step()
        self._judge()

    @property
    def memory(self) -> Memory:
        return self.inner.memory | {"confirmed": Notes({"tol": self._tol})}

    def _judge(self) -> None:
        task = self._task
        self.residual = self.inner.residual * (task.tol / self._tol)
        if self.residual <= task.tol:
            objective, gap = task.certified(self)
            if gap > (allowed := allowed_gap(task, objective, self.control)):
                self.residual = task.tol * gap / allowed


def allowed_gap(task: Task, objective: float, u: Array) -> float:
    bound = _LARGEST_BOUND * task.tol * task.norm(u)
    return max(_LARGEST_GAP * task.tol * objective, task.system.cost.alpha / 2 * bound**2)
