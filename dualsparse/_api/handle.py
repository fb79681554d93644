"""What stands behind a public problem. `solve`, `load` and the searches work on this."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

from dualsparse._api.solution import Solution
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.model import Model
from dualsparse._assembly.visibility import Visibility
from dualsparse._driver.evaluation import evaluated
from dualsparse._driver.workspace import Workspace
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array
from dualsparse._profiling import single_threaded_blas
from dualsparse._records.result import Result


@dataclass(frozen=True)
class Handle:
    model: Model
    workspace: Workspace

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
        def find(solvers: LinearSolvers) -> Visibility:
            return self.model.visibility(
                lambda load, accuracy: solvers.adjoint.solve(load, accuracy / solvers.slack)
            )

        return self.with_solvers(petsc_options, find)

    @single_threaded_blas()
    def evaluate(self, control: Any, petsc_options: Any) -> Solution:
        model = self.model
        u = model.feasible_control(control)
        result = self.with_solvers(
            petsc_options, lambda s: naming_solver(evaluated(model.system, s, u), s)
        )
        return self.solution(model.answer(result))

    def solution(self, answer: Answer) -> Solution:
        return Solution(answer)


def naming_solver(result: Result, solvers: LinearSolvers) -> Result:
    report = dataclasses.replace(result.report, linear_solver=solvers.state.name)
    return dataclasses.replace(result, report=report)
