"""What stands behind a public problem. `solve`, `load` and the searches work on this."""

import dataclasses
from collections.abc import Callable, Sequence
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
from dualsparse._driver.evaluation import evaluated
from dualsparse._driver.workspace import Workspace, free_abandoned_problems
from dualsparse._linear.responses import through_basis
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array
from dualsparse._profiling import single_threaded_blas
from dualsparse._records.result import Result


@dataclass(frozen=True)
class Handle[S: Outcome]:
    model: Model
    workspace: Workspace
    solution: Callable[[Answer], S]

    @classmethod
    def of(
        cls, model: Model, solution: Callable[[Answer], S], lenders: Sequence[Workspace] = ()
    ) -> Self:
        """`lenders` are the workspaces of problems whose matrices the model uses."""
        workspace = Workspace(model.system.operators, model.setup.explain_failure, lenders)
        return cls(model, workspace, solution)

    @property
    def comm(self) -> MPI.Comm:
        return self.model.system.operators.comm

    def replace(self, **data: Any) -> Self:
        self.workspace.require_open()
        return self.with_model(self.model.replace(**data))

    def with_model(self, model: Model) -> Self:
        """For a model on the same set-up."""
        return dataclasses.replace(self, model=model)

    def with_solvers[T](self, petsc_options: Any, task: Callable[[LinearSolvers], T]) -> T:
        self.workspace.serve(self.model.system.operators)
        return self.workspace.with_solvers(petsc_options, task)

    @single_threaded_blas()
    def beta_max(self, petsc_options: Any, shape: Array | None = None) -> float:
        """`shape` comes from `Model.shape`."""
        point = self.with_solvers(petsc_options, lambda s: s.uncontrolled(self.model.system))
        return self.model.threshold(point, shape)

    @single_threaded_blas()
    def visibility(self, petsc_options: Any) -> Visibility:
        self.model.require_target("the visibility")
        self.model.require_grounded("the visibility")
        setup, ops = self.model.setup, self.model.system.operators

        def find(solvers: LinearSolvers) -> Visibility:
            responses = through_basis(solvers, partial(setup.responses, ops.Mo, solvers.adjoint))
            return setup.visibility(ops, responses, solvers.slack)

        return self.with_solvers(petsc_options, find)

    @single_threaded_blas()
    def evaluate(self, control: Any, petsc_options: Any) -> S:
        return self._evaluated(self.model, self.model.feasible_control(control), petsc_options)

    def of_loads(self, loads: Array, petsc_options: Any) -> S:
        """As `evaluate`, for these totals on the owned sites, which have no price and no cap."""
        model = self.model.for_point_sources()
        return self._evaluated(model, model.control_for(loads), petsc_options)

    def _evaluated(self, model: Model, u: Array, petsc_options: Any) -> S:
        result = self.with_solvers(
            petsc_options, lambda s: naming_solver(evaluated(model.system, s, u), s)
        )
        answer = model.answer(result)
        model.require_balanced(answer)
        return self.solution(answer)


def fresh_space(V: Any) -> StateSpace:
    """For a new problem."""
    check_space(V)
    space = StateSpace(V)
    free_abandoned_problems(space.comm)
    return space


def naming_solver(result: Result, solvers: LinearSolvers) -> Result:
    report = dataclasses.replace(result.report, linear_solver=solvers.state.name)
    return dataclasses.replace(result, report=report)
