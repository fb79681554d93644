"""A nonlinear state equation. With one block for each time step or load case, block k is

    weights_k N_k(y_k) − C y_{k−1} = (Eᵀ M u + f)_k.

In time, N_k includes C y_k over the length of the step. Otherwise there is no C.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dualsparse._discrete.shifts import Shift
from dualsparse._discrete.stacked import Stack
from dualsparse._discrete.state import StateOperator, SteadyOperator
from dualsparse._parallel import Array
from dualsparse._petsc.matrix import Matrix


class Block(Protocol):
    """One N, on its free unknowns. Call its methods on every rank."""

    @property
    def guess(self) -> Array: ...

    @property
    def is_affine(self) -> bool: ...

    def value(self, y: Array) -> Array:
        """It may hold NaN or infinity."""

    def jacobian(self, y: Array) -> SteadyOperator | None:
        """For the caller to destroy. None if y is outside the domain of N."""

    def curvature(self, y: Array, p: Array) -> Array:
        """A diagonal that stands in for the second derivative of pᵀN; zero if none can."""


@dataclass(frozen=True, eq=False)
class LinearBlock:
    """A linear load case among nonlinear ones."""

    A: SteadyOperator

    is_affine = True

    @property
    def guess(self) -> Array:
        return np.zeros_like(self.A.volumes)

    def value(self, y: Array) -> Array:
        return self.A @ y

    def curvature(self, y: Array, p: Array) -> Array:
        return np.zeros_like(y)

    def jacobian(self, y: Array) -> SteadyOperator:
        A = self.A
        copies = {x: Matrix(x.petsc.copy()) for x in dict.fromkeys((A.matrix, A.transpose))}
        return replace(A, matrix=copies[A.matrix], transpose=copies[A.transpose])


@dataclass(frozen=True, eq=False)
class Equation:
    blocks: Sequence[Block]
    weights: Array
    stack: Stack
    joined: Callable[[Sequence[SteadyOperator]], StateOperator]  # A, from the blocks' Jacobians
    capacity: Shift | None = None

    @property
    def is_affine(self) -> bool:
        return all(block.is_affine for block in self.blocks)

    def values(self, y: Array) -> Array:
        """Each block's N, times its weight."""
        pairs = zip(self.blocks, self.stack.split(y), strict=True)
        return self.stack.scaled(self.weights, (block.value(part) for block, part in pairs))

    def curvature(self, y: Array, p: Array) -> Array:
        terms = zip(self.blocks, self.stack.split(y), self.stack.split(p), strict=True)
        return self.stack.scaled(self.weights, (block.curvature(*at) for block, *at in terms))
