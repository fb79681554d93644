"""The discrete problem, put together from its four parts.

    minimise   ½ yᵀ Mo y − gᵀy + c  +  cost(u)
    subject to A y = Eᵀ M u + f,   and the constraints

A is the state operator, E the actuation and Mo the observation; M belongs to the cost. Vectors are
NumPy arrays of the entries that this rank owns.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from dualsparse._discrete.actuation import Actuation
from dualsparse._discrete.constraints import Constraints
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import Mass
from dualsparse._discrete.observation import Observation
from dualsparse._discrete.state import StateOperator
from dualsparse._discrete.vectors import extrapolate
from dualsparse._parallel import Array, global_max, global_sum


@dataclass(frozen=True, eq=False)
class Operators:
    """What stays the same when the target or the weights of the cost change."""

    comm: MPI.Comm
    A: StateOperator
    E: Actuation
    Mo: Observation
    M: Mass

    @property
    def everywhere(self) -> bool:
        """Whether control and observation both cover the domain."""
        return self.E.covers_domain and self.Mo.covers_domain

    @cached_property
    def own_gain(self) -> Array:
        """At least ‖y‖²/‖u‖² for a control at one node, where it acts in observed cells."""
        if not (self.E.is_pointwise and self.E.follows_cells and self.Mo.of_cells):
            return np.zeros_like(self.M.W)
        return self.E.restrict(self.Mo.lumped / self.A.diagonal**2) * self.M.W

    def offset(self, y: Array) -> float:
        """The middle of a state that is further from zero than it varies, and otherwise zero."""
        high, low = global_max(self.comm, y, -np.inf), -global_max(self.comm, -y, -np.inf)
        return (high + low) / 2 if max(low, -high) > high - low else 0.0

    def load_of(self, y: Array) -> Array:
        """A y. The rounding of A, times an offset such as 293 K, would act as a heat source."""
        offset = self.offset(y)
        return self.A @ (y - offset) + offset * self.A.row_sums if offset else self.A @ y

    def destroy(self) -> None:
        for part in (self.A, self.E, self.Mo, self.M):
            part.destroy()


@dataclass(frozen=True, eq=False)
class System:
    """The operators with one set of data."""

    operators: Operators
    cost: Cost
    f: Array
    g: Array
    c: float
    constraints: Constraints

    def adjoint_defect(self, y: Array, p: Array) -> Array:
        ops = self.operators
        return self.g - ops.Mo @ y - ops.A.transposed_times(p)

    def state_defect(self, y: Array, Mu: Array) -> Array:
        ops = self.operators
        return self.f + ops.E.extend(Mu) - ops.A @ y

    def exact_state_defect(self, y: Array, Mu: Array) -> Array:
        """No offset adds to its rounding error, at the price of two reductions."""
        ops = self.operators
        return self.f + ops.E.extend(Mu) - ops.load_of(y)

    def defects(self, y: Array, p: Array, Mu: Array) -> tuple[Array, Array]:
        return self.adjoint_defect(y, p), self.state_defect(y, Mu)

    def tracking(self, y: Array) -> float:
        ops = self.operators
        return max(global_sum(ops.comm, y @ (ops.Mo @ y / 2 - self.g))[0] + self.c, 0.0)

    def objective(self, y: Array, u: Array) -> float:
        ops = self.operators
        return self.tracking(y) + global_sum(ops.comm, self.cost.value(u, ops.M @ u))[0]

    def keeping_control(self, p: Array, u: Array, alpha: float) -> Array:
        """The p that gives the control u here, from one that gives it at another α."""
        if alpha == self.cost.alpha:
            return p
        return p + self.operators.E.lift((self.cost.alpha - alpha) * u)


@dataclass(frozen=True)
class Point:
    """A point of the dual problem, with the state that belongs to its p."""

    y: Array
    p: Array
    lam: Array
    m: Array  # M μ, which unlike μ vanishes where no bound is active
    nu: Array | float = field(default=0.0, kw_only=True)  # the multiplier of the constraints

    def beyond(self, previous: Self, weight: float) -> Self:
        """This point, moved further along the line from `previous`."""
        new, old = vars(self), vars(previous)
        return type(self)(**{name: extrapolate(new[name], old[name], weight) for name in new})
