"""Semismooth Newton on the dual functional, with λ and μ minimised out.

At small α the functional is nearly kinked and the line search would take short steps, so the
method follows the solutions down from a larger α.
"""

import math

from dualsparse._discrete.system import Point
from dualsparse._discrete.vectors import clip
from dualsparse._methods.base import Task, recalled
from dualsparse._methods.continuation import STRIDE, at_level, continuation_levels
from dualsparse._methods.law_memory import memory_of_law, resumed_law
from dualsparse._methods.relaxation import Relaxation
from dualsparse._methods.semismooth import NewtonSteps
from dualsparse._parallel import Array, global_sum
from dualsparse._records.memory import Memory, Notes, attributes
from dualsparse._records.result import Start

_NEAR = 0.3  # relative length of a step at which a level counts as solved
_ROUGH_TOL = 1e-3  # stands in for tol on the way down


class Newton:
    name = "newton"
    patience = 15

    def __init__(self, task: Task, start: Start | None) -> None:
        self._task = task
        self.linear_iterations, self._error = 0, 1.0
        levels = continuation_levels(task)
        if start is None:
            self._begin(levels, task.uncontrolled.y, task.uncontrolled.p, None, 0.0)
            return
        cost, point = task.system.cost, start.point
        u = clip(start.control, cost.lower, cost.upper)
        if notes := recalled(start, self.name):
            self._error = notes.values["previous_error"]
            self._begin(notes.values["level"], point.y, point.p, u, start.alpha, start.memory)
            return
        self._begin(0, point.y, point.p, u, start.alpha)
        if levels and self._error > 1:
            # An error in p counts as 1/α in the control, so this many levels up it is modest.
            needed = 1 + math.ceil(math.log(self._error, STRIDE))
            self._begin(min(levels, needed), point.y, point.p, u, start.alpha)

    def step(self) -> None:
        steps = self._steps
        steps.advance(self._direction)
        if self._level and self._error < _NEAR:
            self._begin(self._level - 1, steps.y, steps.p, self.control, steps.system.cost.alpha)
        else:
            self._look_ahead()

    def _begin(
        self,
        level: int,
        y: Array,
        p: Array,
        u: Array | None,
        alpha: float,
        memory: Memory | None = None,
    ) -> None:
        """From a p that gives the control u at this α."""
        task, self._level = self._task, level
        system = at_level(task.system, level)
        self._tol = _ROUGH_TOL if level else task.tol
        self._relaxation = relaxation = Relaxation(system)
        # In an insulator, a rougher law would drown the slope of the line search.
        law = system.cost.law(0.03 * self._tol * relaxation.error_share**1.5, task.least_norm)
        self._law = law = resumed_law(law, memory or {})
        p = p if u is None else system.keeping_control(p, u, alpha)
        self._steps = NewtonSteps(system, task.solvers, law, y, p, relaxation)
        if memory:
            memory[self.name].restore(relaxation, ["steps_left"])
            memory[self.name].restore(self._steps, ["is_damped"])
        self._look_ahead()

    def _look_ahead(self) -> None:
        """Find the next direction. Its length is the best estimate of the error."""
        system, response = self._steps.system, self._steps.response
        squares = system.cost.optimality_squares(response.lam, response.m, response.u, response.Mu)
        norm, *defects = map(math.sqrt, global_sum(system.operators.comm, *squares))
        norm = max(norm, self._task.least_norm)
        self._previous_error = self._error
        before = self._error if system.cost.lumps_mass else 0.0
        self._direction = self._steps.direction(0.45 * self._tol * norm, self._task.inexact, before)
        self.linear_iterations += self._direction.iterations
        self._error = max(self._direction.size, *defects) / norm

    @property
    def residual(self) -> float:
        return max(self._error, 1.0) if self._level else self._error

    @property
    def memory(self) -> Memory:
        values = attributes(self, ["_level", "_previous_error"])
        values |= attributes(self._relaxation, ["steps_left"])
        values |= attributes(self._steps, ["is_damped"])
        return {self.name: Notes(values)} | memory_of_law(self._law)

    @property
    def point(self) -> Point:
        steps = self._steps
        p = self._task.system.keeping_control(steps.p, self.control, steps.system.cost.alpha)
        return Point(steps.y, p, steps.response.lam, steps.response.m)

    @property
    def state(self) -> Array:
        return self._steps.y

    @property
    def control(self) -> Array:
        return self._steps.response.u
