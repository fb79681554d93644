"""What the driver runs: a method that can certify its iterate."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.system import Point, System
from dualsparse._driver.certificate import Certificate, Certifier, certify_zero
from dualsparse._driver.resumption import memory_of, resume
from dualsparse._driver.settings import Settings
from dualsparse._driver.zero_control import ZeroControl, zero_optimum
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.base import Method, Task
from dualsparse._methods.plan import build_method
from dualsparse._methods.scales import scales_of
from dualsparse._methods.wrapper import Wrapper
from dualsparse._records.memory import Memory
from dualsparse._records.result import Start


class Optimiser(Method, Protocol):
    @property
    def solvers(self) -> LinearSolvers:
        """Those that serve the certificate."""

    def certificate(self) -> Certificate: ...

    def destroy(self) -> None: ...


class Convex(Wrapper):
    """For a linear state: the zero test, and then the method that the plan chooses."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        start: Start | None,
        solvers: LinearSolvers,
        proximal: Cost | None = None,
    ) -> None:
        """It minimises with a `proximal` cost if there is one, and then has no certificate."""
        self._system, self._settings, self.solvers = system, settings, solvers
        self._certifier = Certifier(system, solvers, settings.tol)
        posed = system if proximal is None else replace(system, cost=proximal)
        if (zero := _zero_optimum(posed, solvers)) is not None:
            super().__init__(ZeroControl(zero, np.zeros_like(system.cost.M.W)))
            return
        task = self.task
        if proximal is not None:
            task = replace(task, system=posed, certified=lambda _: (1.0, 0.0))
        super().__init__(build_method(settings.method, task, resume(start, solvers, settings)))

    @cached_property
    def task(self) -> Task:
        return task_of(self._system, self.solvers, self._settings, self._certifier)

    def step(self) -> None:
        self.inner.step()

    @property
    def residual(self) -> float:
        return self.inner.residual

    @property
    def memory(self) -> Memory:
        if isinstance(self.inner, ZeroControl):
            return {}
        return memory_of(self.inner, self.solvers, self._settings)

    def certificate(self) -> Certificate:
        if isinstance(self.inner, ZeroControl):
            return certify_zero(self._system, self.point)
        return self._certifier(self.inner)

    def destroy(self) -> None:
        """The solvers have another owner."""


def _zero_optimum(system: System, solvers: LinearSolvers) -> Point | None:
    # Most problems are so far from it that a rough adjoint tells.
    if zero_optimum(system, solvers.uncontrolled(system, rough=True), slack=0.2) is None:
        return None
    return zero_optimum(system, solvers.uncontrolled(system))


def task_of(
    system: System, solvers: LinearSolvers, settings: Settings, certifier: Certifier
) -> Task:
    uncontrolled = solvers.uncontrolled(system, rough=True)
    scales = scales_of(system, solvers, uncontrolled)
    switches = settings.tol, settings.restart, settings.inexact
    return Task(system, solvers, uncontrolled, scales, *switches, certifier.objective_and_gap)
