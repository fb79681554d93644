"""For constraints on many controls: a plain method, for as long as that is enough."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualsparse._discrete.system import Point
from dualsparse._methods.augmented_lagrangian import AugmentedLagrangian
from dualsparse._methods.base import Builder, Method, Task, recalled
from dualsparse._methods.feasibility import true_state, violation
from dualsparse._methods.newton import Newton
from dualsparse._methods.reductions import ByAdjoints
from dualsparse._methods.working_set import WorkingSet
from dualsparse._methods.wrapper import Wrapper
from dualsparse._parallel import global_sum
from dualsparse._records.memory import Memory, Notes, attributes
from dualsparse._records.result import Start

_ROUGH = 0.03  # the residual at which the plain method's state is worth a look
_SURPLUS = 2  # a working set holds up to this many rows for each that binds in the end


class PlainFirst(Wrapper):
    """It solves with ν held, at zero or at the start's value, until the constraints matter.

    A working set follows if at most `most_rows` bind, and otherwise an augmented Lagrangian.
    """

    def __init__(
        self, task: Task, start: Start | None, plain: Builder, most_rows: Callable[[Task], float]
    ) -> None:
        self._task, self._plain, self._most_rows = task, plain, most_rows(task)
        self._start = start and replace(start, memory={})
        if notes := recalled(start, "plain first"):
            notes.restore(self, ["_most_rows"])
        super().__init__(self._first_method(start))
        self._review()

    def _first_method(self, start: Start | None) -> Method:
        task, system, constraints = self._task, self._task.system, self._task.system.constraints
        self._nu = constraints.box.admissible(0.0 if start is None else start.point.nu)
        self._is_held = global_sum(constraints.comm, np.count_nonzero(self._nu))[0] > 0
        if notes := recalled(start, AugmentedLagrangian.name):
            return AugmentedLagrangian.resumed(task, notes)
        are_few = self._is_held and self._are_few(self._nu)
        if are_few or recalled(start, WorkingSet.name):
            return WorkingSet(task, start, ByAdjoints)
        if not (start and self._is_held):
            return self._plain(task, start)
        # A subspace of the observed states cannot hold that load.
        cost = constraints.priced(system.cost, system.operators.E.restrict(start.point.p), self._nu)
        held = replace(system, g=system.g - constraints.load(self._nu), cost=cost)
        return Newton(replace(task, system=held), start)

    def step(self) -> None:
        self.inner.step()
        if isinstance(self.inner, WorkingSet) and self.inner.rows > _SURPLUS * self._most_rows:
            self._most_rows = 0
            self.hand_over(self._first_method(self._start))
        self._review()

    def _review(self) -> None:
        task, method, constraints = self._task, self.inner, self._task.system.constraints
        if not self._is_plain or method.residual > max(_ROUGH, task.tol):
            return
        y, u, error = method.state, method.control, method.residual
        if not self._is_held:
            if method.residual <= task.tol:
                y, error = true_state(task, y, u), 0.0
            if violation(task, y, u) <= error:
                return
            # As a rule, no more limits bind than there are controls to hold them.
            if self._are_few(constraints.violations(y, u)) or self._are_few(u):
                self.hand_over(WorkingSet(task, self.as_start(task.system.cost.alpha), ByAdjoints))
                return
        self.hand_over(AugmentedLagrangian(task, y, method.point.p, self._nu))

    def _are_few(self, vector: np.ndarray) -> bool:
        count = global_sum(self._task.system.operators.comm, np.count_nonzero(vector))[0]
        return count < self._most_rows

    @property
    def _is_plain(self) -> bool:
        return not isinstance(self.inner, WorkingSet | AugmentedLagrangian)

    @property
    def memory(self) -> Memory:
        return self.inner.memory | {"plain first": Notes(attributes(self, ["_most_rows"]))}

    @property
    def residual(self) -> float:
        return self.inner.residual

    @property
    def point(self) -> Point:
        return replace(self.inner.point, nu=self._nu) if self._is_plain else self.inner.point
