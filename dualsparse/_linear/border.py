"""General constraints in a Newton step. Their multipliers are eliminated, which is of low rank."""

import numpy as np
from scipy import sparse

from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.rows import Rows
from dualsparse._linear.dense import sparse_lu
from dualsparse._parallel import Array

_RIDGE = 1e-13  # rows may depend on each other, and rounding would then outweigh 1/penalty


class Border:
    """A multiplier changes by its penalty times the change in its row, which it acts on in turn."""

    def __init__(
        self, rows: Rows, signs: Array, penalty: Array, curvature: Curvature, alpha: float
    ) -> None:
        """`signs` are those of the control. The `penalty` is zero on rows that are not active."""
        self._rows, self._curvature, self._alpha = rows, curvature, alpha
        self._comm, self._root = rows.state.comm, np.sqrt(penalty)
        slopes = rows.control.local + rows.effort.local @ sparse.diags_array(signs)
        self._on_moments = sparse.csr_array(slopes @ sparse.diags_array(1 / curvature.W))
        half = sparse.diags_array(self._root) @ self._on_moments @ curvature.sparse_root()
        gram = self._comm.allreduce(half @ half.T) / alpha
        self._solve = sparse_lu(self._comm, gram + sparse.diags_array(1 + _RIDGE * gram.diagonal()))

    def multipliers(self, dy: Array, moments: Array) -> Array:
        """Their change, for this one in the state, and this one in M u if they were held."""
        return self._root * self._solve(self._root * self.values(dy, moments))

    def values(self, dy: Array, moments: Array) -> Array:
        return self._comm.allreduce(self._rows.state.local @ dy + self._on_moments @ moments)

    def settled(self, change: Array) -> Array:
        """What is left of a change in the multipliers once the control has answered it."""
        # Solving for the active rows at once does not cancel, as a correction to them would.
        active = self._root > 0
        idle = change * ~active
        scaled = np.divide(change, self._root, out=np.zeros_like(change), where=active)
        scaled -= self._root * self._comm.allreduce(self._on_moments @ self.moments(idle))
        return idle + self._root * self._solve(scaled)

    def load(self, change: Array) -> Array:
        return self._rows.state.combined(change)

    def shift(self, change: Array) -> Array:
        """What a change in the multipliers takes from p on the controls."""
        return change @ self._on_moments

    def moments(self, change: Array) -> Array:
        return self._curvature.times(self.shift(change), 0.0) / self._alpha
