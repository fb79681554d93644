"""What related problems keep between solves."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dualsparse._errors import InputError
from dualsparse._linear.ksp import LinearSolveError
from dualsparse._linear.options import user_options
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import all_or_none
from dualsparse._problem.setup import SetUp
from dualsparse._problem.singularity import require_anchored_parts
from dualsparse._system import Point, System


class Workspace:
    """Owns the matrices, the latest linear solvers and the latest uncontrolled state."""

    def __init__(self, setup: SetUp) -> None:
        self.setup = setup
        self._solvers: LinearSolvers | None = None
        self._uncontrolled: tuple[System, Point] | None = None
        self._closed = False

    def require_open(self) -> None:
        if self._closed:
            raise InputError("the problem has been closed, itself or one related by replace()")

    @contextmanager
    def solvers(self, petsc_options: Mapping[str, Any] | None) -> Iterator[LinearSolvers]:
        self.require_open()
        setup = self.setup
        with all_or_none(setup.nodes.comm):
            options = user_options(petsc_options)
        if self._solvers is None or self._solvers.user != options:
            self._drop_solvers()
            self._solvers = LinearSolvers(setup.operators, options)
        try:
            yield self._solvers
        except (LinearSolveError, InputError) as error:
            self._drop_solvers()
            if isinstance(error, LinearSolveError):
                require_anchored_parts(setup.nodes, setup.free, setup.operators.A)
            raise

    def uncontrolled(self, system: System, solvers: LinearSolvers) -> Point:
        """The state and the adjoint of u = 0."""
        if self._uncontrolled is not None:
            known, point = self._uncontrolled
            if known.f is system.f and known.g is system.g:
                return point
        y = solvers.state.solve(system.f)
        p = solvers.adjoint.solve(system.g - system.operators.Mo @ y)
        zero = np.zeros_like(system.beta)
        self._uncontrolled = system, Point(y, p, zero, zero)
        return self._uncontrolled[1]

    def _drop_solvers(self) -> None:
        if self._solvers is not None:
            self._solvers.destroy()
        self._solvers = None

    def close(self) -> None:
        self._drop_solvers()
        self.setup.destroy()
        self._closed = True
