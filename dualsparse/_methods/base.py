"""What the methods are given, and what they offer the driver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from dualsparse._discrete.gaps import objective_scale
from dualsparse._discrete.system import Point, System
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.scales import Scales
from dualsparse._parallel import Array
from dualsparse._records.memory import Memory, Notes
from dualsparse._records.result import Start


@dataclass(frozen=True)
class Task:
    system: System
    solvers: LinearSolvers
    uncontrolled: Point  # the state and adjoint of u = 0
    scales: Scales
    tol: float
    restart: bool
    inexact: bool
    certified: Callable[["Method"], tuple[float, float]]  # an iterate's objective and gap
    final_alpha: float | None = None  # on the way to α = 0, where no error bound can be earned

    @property
    def least_norm(self) -> float:
        """Errors are relative to ‖u‖, or to this where the control nearly vanishes."""
        return self.scales.least_norm

    def norm(self, u: Array) -> float:
        """That to which the errors of this control are relative."""
        return max(self.system.cost.M.norm(u), self.least_norm)

    def objective_scale(self, objective: float) -> float:
        """With no cost at all, the question is only whether the limits can be kept."""
        return (
            objective_scale(objective, self.system.c, self.scales.idle) if self.scales.gain else 1.0
        )


class Method(Protocol):
    """Built from a `Task` and a `Start` or None; `step` takes one iteration."""

    @property
    def name(self) -> str: ...

    @property
    def patience(self) -> int:
        """Iterations without progress after which rounding error is to blame."""

    @property
    def residual(self) -> float:
        """An estimate of the control's relative L² error."""

    @property
    def linear_iterations(self) -> int:
        """Applications of the block preconditioner or the factorization, or PDE solves, so far."""

    @property
    def point(self) -> Point: ...

    @property
    def state(self) -> Array:
        """A guess at the state of `control`."""

    @property
    def control(self) -> Array:
        """Feasible."""

    @property
    def memory(self) -> Memory:
        """With this in its `Start`, the method goes on as if it had never stopped."""

    def step(self) -> None: ...


def recalled(start: Start | None, owner: str) -> Notes | None:
    return None if start is None else start.memory.get(owner)


type Builder = Callable[[Task, Start | None], Method]
