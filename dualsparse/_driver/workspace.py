"""What related problems keep between solves."""

import gc
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

from dualsparse._discrete.system import Operators
from dualsparse._errors import InfeasibleError, InputError
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import all_or_none
from dualsparse._petsc.failures import LinearSolveError, likely_cure
from dualsparse._petsc.options import user_options

_problems_built = itertools.count(1)
_COLLECT_EVERY = 20


def free_abandoned_problems(comm: MPI.Comm) -> None:
    """Free what problems that were dropped unclosed have left behind.

    Compiling a form ties its mesh into a reference cycle. A mesh holds several of MPI's 2,048
    communicators, and Python's collector, left alone, comes too seldom for that.
    """
    if next(_problems_built) % _COLLECT_EVERY == 0:
        gc.collect()
    PETSc.garbage_cleanup(comm)


class Workspace:
    """Keeps the latest linear solvers for one set of operators."""

    def __init__(
        self,
        operators: Operators,
        explain_failure: Callable[[], None],
        lenders: Sequence["Workspace"],
    ) -> None:
        """`explain_failure` raises `InputError` if it finds why a linear solve had to fail."""
        self._operators, self._explain_failure = operators, explain_failure
        self._solvers: LinearSolvers | None = None
        self._lenders, self.is_closed = lenders, False

    @classmethod
    def around(cls, solvers: LinearSolvers) -> Self:
        """For a linearization, which comes with its solvers."""
        self = cls(solvers.operators, lambda: None, ())
        self._solvers = solvers
        return self

    def borrower(self, operators: Operators, explain_failure: Callable[[], None]) -> Self:
        """For a problem with an operator of its own, and the other matrices of this one."""
        return type(self)(operators, explain_failure, self._lenders or [self])

    @property
    def _lacks_matrices(self) -> bool:
        return any(x.is_closed or x._lacks_matrices for x in self._lenders)  # noqa: SLF001

    def require_open(self) -> None:
        if self.is_closed:
            raise InputError("the problem has been closed, itself or one related by replace()")
        if self._lacks_matrices:
            raise InputError(
                "one of the load cases has been closed, or the problem that replace(operator=) "
                "was called on, and its matrices with it"
            )

    def serve(self, operators: Operators) -> None:
        """Related problems differ in their operators if they mask different readings."""
        if operators is not self._operators:
            self._drop_solvers()
            self._operators = operators

    def with_solvers[T](
        self, petsc_options: Mapping[str, Any] | None, task: Callable[[LinearSolvers], T]
    ) -> T:
        """Run a task, and once more on a factorization if our own choice of multigrid fails."""
        self.require_open()
        with all_or_none(self._operators.comm):
            options = user_options(petsc_options)
        if self._solvers is None or self._solvers.user != options:
            self._drop_solvers()
            self._solvers = LinearSolvers(self._operators, options)
        solvers = self._solvers
        try:
            with solvers.usage.recording():
                result = task(solvers)
        except InfeasibleError:
            raise  # the solvers are sound, and the next problem may be feasible
        except InputError:
            self._drop_solvers()
            raise
        except LinearSolveError as error:
            self._drop_solvers()
            self._explain_failure()
            if not solvers.has_fallback():
                error.suggest(likely_cure(solvers.factorizes, solvers.usage.in_effect()))
                solvers.usage.warn_of_unread(solvers.factorizes)
                raise
        else:
            solvers.usage.warn_of_unread(solvers.factorizes)
            return result
        self._solvers = LinearSolvers(self._operators, options, failed=solvers)
        return self.with_solvers(petsc_options, task)

    def _drop_solvers(self) -> None:
        if self._solvers is not None:
            self._solvers.destroy()
        self._solvers = None

    def close(self) -> None:
        self._drop_solvers()
        self.is_closed = True
