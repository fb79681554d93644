"""What stands behind a public problem. `solve`, `load` and the searches work on this."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from mpi4py import MPI

from dualsparse._api.outcome import Outcome
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.checks import check_space
from dualsparse._assembly.model import Model
from dualsparse._assembly.state_space import StateSpace
from dualsparse._assembly.visibility import Visibility
from dualsparse._discrete.system import Operators
from dualsparse._driver.evaluation import evaluated
from dualsparse._driver.optimiser import Convex, Optimiser
from dualsparse._driver.settings import Settings
from dualsparse._driver.workspace import Workspace, free_abandoned_problems
from dualsparse._linear.responses import through_basis
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._nonlinear.gauss_newton import GaussNewton
from dualsparse._nonlinear.states import States
from dualsparse._parallel import Array
from dualsparse._profiling import single_threaded_blas
from dualsparse._records.result import Start


@dataclass(frozen=True)
class Handle[S: Outcome]:
    model: Model
    workspace: Workspace
    solution: Callable[[Answer], S]
    served: Operators | None = None  # whose solvers it uses, if not those of the model's own

    @staticmethod
    def of(
        model: Model, solution: Callable[[Answer], S], lenders: Sequence[Workspace] = ()
    ) -> "Handle[S]":
        """`lenders` are the workspaces of problems whose matrices the model uses."""
        workspace = Workspace(model.system.operators, model.setup.explain_failure, lenders)
        return (NonlinearHandle if model.setup.equation else Handle)(model, workspace, solution)

    @property
    def comm(self) -> MPI.Comm:
        return self.model.system.operators.comm

    def replace(self, **data: Any) -> Self:
        self.workspace.require_open()
        operator = data.pop("operator", ...)
        model = self.model.replace(**data)
        if operator is ...:
            return self.with_model(model)
        free_abandoned_problems(self.comm)
        model = model.with_operator(operator)
        workspace = self.workspace.borrower(model.system.operators, model.setup.explain_failure)
        return dataclasses.replace(self, model=model, workspace=workspace)

    def with_model(self, model: Model) -> Self:
        """For a model on the same set-up."""
        return dataclasses.replace(self, model=model)

    def with_solvers[T](self, petsc_options: Any, task: Callable[[LinearSolvers], T]) -> T:
        self.workspace.serve(self.served or self.model.system.operators)
        return self.workspace.with_solvers(petsc_options, task)

    def optimiser(
        self, settings: Settings, start: Start | None, solvers: LinearSolvers
    ) -> Optimiser:
        return Convex(self.model.system, settings, start, solvers)

    def linearized(
        self, petsc_options: Any, u: Array | None = None, guess: Array | None = None
    ) -> AbstractContextManager["Handle[S]"]:
        """A linear problem that has this one's state and adjoint for the control u.

        By default that is the least that the bounds allow. `guess` is one at its state.
        """
        return nullcontext(self)

    @single_threaded_blas()
    def beta_max(self, petsc_options: Any, shape: Array | None = None) -> float:
        """`shape` comes from `Model.shape`."""
        with self.linearized(petsc_options) as linear:
            point = linear.with_solvers(
                petsc_options, lambda s: s.uncontrolled(linear.model.system)
            )
        return self.model.threshold(point, shape)

    @single_threaded_blas()
    def visibility(self, petsc_options: Any) -> Visibility:
        self.model.require_target("the visibility")
        self.model.require_grounded("the visibility")

        def find(solvers: LinearSolvers) -> Visibility:
            setup, ops = self.model.setup, solvers.operators
            responses = through_basis(solvers, partial(setup.responses, ops.Mo, solvers.adjoint))
            return setup.visibility(ops, responses, solvers.safety)

        with self.linearized(petsc_options) as linear:
            return linear.with_solvers(petsc_options, find)

    @single_threaded_blas()
    def evaluate(self, control: Any, petsc_options: Any) -> S:
        return self.evaluated(self.model.feasible_control(control), petsc_options)

    def of_loads(self, loads: Array, petsc_options: Any, guess: Array | None) -> S:
        """As `evaluate`, for these totals on the owned sites, which have no price and no cap."""
        handle = self.for_point_sources()
        return handle.evaluated(handle.model.control_for(loads), petsc_options, guess)

    def for_point_sources(self) -> Self:
        """It solves only for states and adjoints, for which this one's solvers will do."""
        model = self.model
        return dataclasses.replace(
            self, model=model.for_point_sources(), served=model.system.operators
        )

    def evaluated(self, u: Array, petsc_options: Any, guess: Array | None = None) -> S:
        answer = self.answer_for(u, petsc_options, guess)
        self.model.require_balanced(answer)
        return self.solution(answer)

    def answer_for(self, u: Array, petsc_options: Any, guess: Array | None = None) -> Answer:
        with self.linearized(petsc_options, u, guess) as linear:
            system = linear.model.system
            result = linear.with_solvers(petsc_options, lambda s: evaluated(system, s, u))
        return self.model.answer(result)


class NonlinearHandle[S: Outcome](Handle[S]):
    """Its workspace only holds the choice of solvers. Each linearization builds its own."""

    def optimiser(
        self, settings: Settings, start: Start | None, solvers: LinearSolvers
    ) -> Optimiser:
        return GaussNewton(self._states(solvers), settings, start)

    def _states(self, solvers: LinearSolvers) -> States:
        assert self.model.setup.equation is not None
        return States(self.model.system, self.model.setup.equation, solvers)

    @contextmanager
    def linearized(
        self, petsc_options: Any, u: Array | None = None, guess: Array | None = None
    ) -> Iterator[Handle[S]]:
        found = self.with_solvers(petsc_options, lambda s: self._states(s).exact(u, guess))
        workspace = Workspace.around(found.solvers)
        try:
            model = dataclasses.replace(self.model, system=found.system)
            yield Handle(model, workspace, self.solution)
        finally:
            workspace.close()
            found.destroy()


def fresh_space(V: Any) -> StateSpace:
    """For a new problem."""
    check_space(V)
    space = StateSpace(V)
    free_abandoned_problems(space.comm)
    return space
