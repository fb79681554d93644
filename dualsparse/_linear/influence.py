"""The state that each of a few controls makes: the columns of S = A⁻¹Eᵀ, found once and kept."""

import numpy as np

from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._linear.sizes import Sizes
from dualsparse._parallel import Array, Indices, global_sum

_MOST_SOLVES = 150
_MOST_CONTROLS = 4000  # dense matrices have this many rows
_BYTES_FOR_EACH_UNKNOWN, _BYTES_AT_ANY_SIZE = 1000, 100e6
_ROWS_AT_ONCE = 2000


def has_few_controls(ops: Operators, sizes: Sizes) -> bool:
    if ops.E.follows_nodes:
        return False
    controls = global_sum(ops.comm, ops.M.W.size)[0]
    # There are then no Krylov vectors, and those of the controls take next to nothing.
    memory = min(_BYTES_FOR_EACH_UNKNOWN * sizes.unknowns, 2 * ops.A.spare_bytes)
    columns = min(max(memory, _BYTES_AT_ANY_SIZE) / (8 * sizes.unknowns), _MOST_SOLVES)
    return controls <= min(columns * ops.A.repeats, _MOST_CONTROLS)


class Influence:
    """Where the operator repeats in time, a later control makes the same state, only later.

    Here every rank has all controls, numbered step by step.
    """

    def __init__(self, ops: Operators, state: StateSolver) -> None:
        self._ops, self._steps = ops, ops.A.repeats
        counts = ops.comm.allgather(ops.M.W.size // self._steps)
        first, self._sites = sum(counts[: ops.comm.rank]), sum(counts)
        mine = first + np.arange(counts[ops.comm.rank])
        self.owned = np.add.outer(self._sites * np.arange(self._steps), mine).ravel()
        self.size = self._steps * self._sites

        # By delay, site and node.
        self._states = np.empty((self._steps, self._sites, ops.Mo.weights.size // self._steps))
        for site in range(self._sites):
            load = ops.E.extend(1.0 * (self.owned == site))
            self._states[:, site] = self._by_step(state.solve(load))
        self._gram = np.empty((self.size, self.size))  # pages are taken as rows are written
        self._has_row = np.zeros(self.size, dtype=bool)

    def __matmul__(self, moments: Array) -> Array:
        by_step, y = moments.reshape(self._steps, -1), np.zeros_like(self._states[:, 0])
        for delay, states in enumerate(self._states):
            y[delay:] += by_step[: self._steps - delay] @ states
        return y.ravel()

    def transposed_times(self, load: Array) -> Array:
        by_step = self._by_step(load)
        loaded = np.flatnonzero(by_step.any(axis=0))
        nodes = loaded if 2 * loaded.size < by_step.shape[1] else slice(None)
        by_step, products = by_step[:, nodes], np.zeros((self._steps, self._sites))
        for delay, states in enumerate(self._states):
            products[: self._steps - delay] += by_step[delay:] @ states[:, nodes].T
        return self._ops.comm.allreduce(products.ravel())

    def gram(self, controls: Indices, springs: Array | None) -> Array:
        """Sᵀ (Mo + diag(springs)) S, on these controls."""
        for control in controls[~self._has_row[controls]]:
            step, site = divmod(control, self._sites)
            y = np.zeros_like(self._states[:, 0])
            y[step:] = self._states[: self._steps - step, site]
            self._gram[control] = self.transposed_times(self._ops.Mo @ y.ravel())
        self._has_row[controls] = True
        gram = self._gram[np.ix_(controls, controls)]
        return gram if springs is None else gram + self._diagonal_gram(controls, springs)

    def at(self, unknowns: Indices, controls: Indices) -> Array:
        """These owned rows and these columns of S."""
        steps, sites = np.divmod(controls, self._sites)
        later, nodes = np.divmod(unknowns[:, None], self._states.shape[2] or 1)
        return self._states[later - steps, sites, nodes] * (later >= steps)

    def gathered(self, values: Array) -> Array:
        """On all controls, from those that each rank owns."""
        whole = np.zeros(self.size)
        whole[self.owned] = values
        return self._ops.comm.allreduce(whole)

    def _diagonal_gram(self, controls: Indices, weights: Array) -> Array:
        gram, weighted = np.zeros((controls.size,) * 2), np.flatnonzero(weights)
        for start in range(0, weighted.size, _ROWS_AT_ONCE):
            rows = weighted[start : start + _ROWS_AT_ONCE]
            root = self.at(rows, controls) * np.sqrt(weights[rows, None])
            gram += root.T @ root
        return self._ops.comm.allreduce(gram)

    def _by_step(self, vector: Array) -> Array:
        return vector.reshape(self._steps, self._states.shape[2])
