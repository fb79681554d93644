"""General constraints: lower ≤ offset + state y + control u + effort |u| ≤ upper."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dualsparse._discrete.functionals import Functionals
from dualsparse._parallel import Array

_TERMS, _SIDES = ("state", "control", "effort"), ("offset", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Rows:
    """Every rank has all rows, on its own unknowns and controls."""

    state: Functionals
    control: Functionals
    effort: Functionals  # not negative, and only in rows without a `lower`
    offset: Array  # what the Dirichlet values add
    lower: Array
    upper: Array
    is_summed: bool = False  # whether a series has one such row, and not one a step

    def __len__(self) -> int:
        return self.offset.size

    @classmethod
    def free(cls, comm: MPI.Comm, count: int, unknowns: int, controls: int) -> Self:
        """Rows that limit nothing."""
        state, control = (
            Functionals(comm, sparse.csr_array((count, size))) for size in (unknowns, controls)
        )
        far = np.full(count, np.inf)
        return cls(state, control, control, np.zeros(count), -far, far)

    @classmethod
    def joined(cls, parts: Sequence[Self], by_step: bool = False) -> Self:
        """One below the other. They act on the same vectors, or `by_step` on a block each."""
        join, comm = sparse.block_diag if by_step else sparse.vstack, parts[0].state.comm
        state, control, effort = (
            Functionals(comm, sparse.csr_array(join([getattr(x, term).local for x in parts])))
            for term in _TERMS
        )
        offset, lower, upper = (np.hstack([getattr(x, side) for x in parts]) for side in _SIDES)
        return cls(state, control, effort, offset, lower, upper)

    def summed(self, weights: Array) -> Self:
        """One row, with the sides of the first."""
        state, control, effort = (
            Functionals(self.state.comm, sparse.csr_array(weights[None]) @ getattr(self, x).local)
            for x in _TERMS
        )
        offset = np.add.accumulate(weights * self.offset)[-1:]
        return type(self)(state, control, effort, offset, self.lower[:1], self.upper[:1], True)

    def values(self, y: Array, u: Array) -> Array:
        local = self.state.local @ y + self.control.local @ u + self.effort.local @ np.abs(u)
        return self.offset + self._total(local)

    def ranges(self, state_range: float, u: Array) -> Array:
        """How far each can be moved by states of this range and controls of this size."""
        on_controls = (abs(self.control.local) + self.effort.local) @ np.abs(u)
        return self._total(state_range * abs(self.state.local).sum(axis=1) + on_controls)

    def sensitivities(self, reach: float, W: Array) -> Array:
        """How far each is moved by a control of unit norm, which moves the state by `reach`."""
        squares = (abs(self.control.local) + self.effort.local).power(2) @ (1 / W)
        return self.ranges(reach, 0 * W) + np.sqrt(self._total(squares))

    def _total(self, local: Array) -> Array:
        self.state.comm.Allreduce(MPI.IN_PLACE, local)
        return local
