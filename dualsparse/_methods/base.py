"""What the methods are given, what they offer the driver, and their common residual."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array
from dualsparse._system import Point, System, clip


@dataclass(frozen=True)
class Task:
    system: System
    solvers: LinearSolvers
    uncontrolled: Point  # the state and adjoint of u = 0
    least_norm: float  # errors are relative to ‖u‖, or to this where the control nearly vanishes
    tol: float
    restart: bool
    inexact: bool


class Method(Protocol):
    """Built from a `Task` and a starting `Point` or None; `step` takes one iteration."""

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
        """Applications of the block preconditioner or the factorization so far."""

    @property
    def point(self) -> Point: ...

    @property
    def control(self) -> Array:
        """Feasible."""

    def step(self) -> None: ...


class Momentum:
    """Nesterov's sequence of extrapolation weights."""

    def __init__(self) -> None:
        self._t = 1.0

    def weight(self, restart: bool) -> float:
        t = 1.0 if restart else self._t
        self._t = (1 + math.sqrt(1 + 4 * t**2)) / 2
        return (t - 1) / self._t


def optimality_squares(system: System, lam: Array, m: Array, u: Array, Mu: Array) -> list[float]:
    """This rank's share of ‖u‖², and of the squared defects of the conditions on λ and on μ."""
    W, alpha = system.operators.W, system.alpha
    terms = [u, u - system.prox(u + m / (alpha * W))]
    if system.is_dual:
        terms.append((lam - clip(lam + alpha * Mu / W, *system.lambda_box)) / alpha)
    return [float(np.dot(term, W * term)) for term in terms]
