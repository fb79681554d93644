"""What stands behind a public problem. `solve`, `load` and the searches work on this."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

from dualsparse._api.solution import Solution
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.model import Model
from dualsparse._driver.workspace import Workspace
from dualsparse._profiling import single_threaded_blas


@dataclass(frozen=True)
class Handle:
    model: Model
    workspace: Workspace

    @property
    def comm(self) -> MPI.Comm:
        return self.model.system.operators.comm

    def replace(self, **data: Any) -> Self:
        self.workspace.require_open()
        return dataclasses.replace(self, model=self.model.replace(**data))

    def confined(self, answer: Answer | None) -> Self:
        return dataclasses.replace(self, model=self.model.confined(answer))

    @single_threaded_blas()
    def beta_max(self, petsc_options: Any) -> float:
        system = self.model.system
        p = self.workspace.with_solvers(petsc_options, lambda s: s.uncontrolled(system)).p
        return system.cost.threshold(system.operators.E.restrict(p))

    def solution(self, answer: Answer) -> Solution:
        return Solution(answer)
