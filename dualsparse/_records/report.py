"""The numbers of a solve, as opposed to its fields."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Iteration:
    """One entry of `Solution.history`, and the argument of a callback."""

    iteration: int  # counted from 1
    method: str  # "sgs", "sncg", "newton", "subspace", "working set" or "augmented Lagrangian"
    residual: float
    linear_iterations: int  # applications of the block preconditioner or the factorization
    seconds: float  # since the solve began
    # With trace=True: those that the solution would have if the solve ended here.
    objective: float | None = None
    gap: float | None = None


@dataclass(frozen=True)
class Report:
    alpha: float
    discretization: str
    tol: float
    status: str
    residual: float
    objective: float
    tracking: float
    gap: float
    seconds: float
    history: tuple[Iteration, ...]
    linear_solver: str = "unknown"  # files of version 1 do not say
    violation: float = 0.0  # of the state's bounds
