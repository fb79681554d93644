"""What related problems keep between solves."""

import gc
import itertools
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._errors import InputError
from dualsparse._linear.elliptic import ACCURACY
from dualsparse._linear.failures import LinearSolveError, likely_cure
from dualsparse._linear.options import user_options
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import all_or_none
from dualsparse._problem.setup import SetUp
from dualsparse._problem.singularity import require_anchored_parts
from dualsparse._system import Point, System

_problems_built = itertools.count(1)
_COLLECT_EVERY = 20
_ROUGH = 1e-3


def free_abandoned_problems(comm: MPI.Comm) -> None:
    """Free what problems that were dropped unclosed have left behind.

    Compiling a form ties its mesh into a reference cycle. A mesh holds several of MPI's 2,048
    communicators, and Python's collector, left alone, comes too seldom for that.
    """
    if next(_problems_built) % _COLLECT_EVERY == 0:
        gc.collect()
    PETSc.garbage_cleanup(comm)


class Workspace:
    """Owns the matrices, the latest linear solvers and the latest uncontrolled state."""

    def __init__(self, setup: SetUp) -> None:
        self.setup = setup
        self._solvers: LinearSolvers | None = None
        self._uncontrolled: tuple[System, Point, bool] | None = None
        self._closed = False

    def require_open(self) -> None:
        if self._closed:
            raise InputError("the problem has been closed, itself or one related by replace()")

    def with_solvers[T](
        self, petsc_options: Mapping[str, Any] | None, task: Callable[[LinearSolvers], T]
    ) -> T:
        """Run a task, and once more on a factorization if our own choice of multigrid fails."""
        self.require_open()
        setup = self.setup
        with all_or_none(setup.nodes.comm):
            options = user_options(petsc_options)
        if self._solvers is None or self._solvers.user != options:
            self._drop_solvers()
            self._solvers = LinearSolvers(setup.operators, options)
        solvers = self._solvers
        try:
            with solvers.usage.recording():
                result = task(solvers)
        except InputError:
            self._drop_solvers()
            raise
        except LinearSolveError as error:
            self._drop_solvers()
            require_anchored_parts(setup.nodes, setup.free, setup.operators.A)
            if not solvers.has_fallback():
                error.suggest(likely_cure(solvers.factorizes, solvers.usage.in_effect()))
                solvers.usage.warn_of_unread(solvers.factorizes)
                raise
        else:
            solvers.usage.warn_of_unread(solvers.factorizes)
            return result
        self._solvers = LinearSolvers(setup.operators, options, failed=solvers)
        return self.with_solvers(petsc_options, task)

    def uncontrolled(self, system: System, solvers: LinearSolvers, rough: bool = False) -> Point:
        """The state and the adjoint of u = 0. A `rough` adjoint has only a few digits."""
        if self._uncontrolled is not None:
            known, point, is_rough = self._uncontrolled
            if known.f is system.f and known.g is system.g and (rough or not is_rough):
                return point
        rough = rough and not solvers.factorizes
        y = solvers.state.solve(system.f)
        load = system.g - system.operators.Mo @ y
        p = solvers.adjoint.solve(load, accuracy=_ROUGH if rough else ACCURACY)
        zero = np.zeros_like(system.beta)
        self._uncontrolled = system, Point(y, p, zero, zero), rough
        return self._uncontrolled[1]

    def _drop_solvers(self) -> None:
        if self._solvers is not None:
            self._solvers.destroy()
        self._solvers = None

    def close(self) -> None:
        self._drop_solvers()
        self.setup.destroy()
        self._closed = True
