"""The nodes at which the state has met its limits, with what each control does to them."""

import math

from mpi4py import MPI

import numpy as np

from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._linear.sizes import Sizes
from dualsparse._parallel import Array, Indices, Mask, global_max, global_sum

_BYTES_FOR_EACH_UNKNOWN = 1500
_BYTES_AT_ANY_SIZE = 100e6
_MOST_NODES = 1000  # beyond this, the small problems are no longer small
_ACCURACY = 1e-6  # the rows of neighbours are nearly alike, and their difference counts
_LESSER = 0.1  # an excess below this share of the worst waits for a later turn


class Watchlist:
    """Row i of G is E A⁻ᵀ of a unit load on node i, so G M u is the state that u makes there.

    The rows depend on neither the limits nor the cost. Every rank has all of them, on its controls.
    """

    def __init__(self, ops: Operators, sizes: Sizes, adjoint: StateSolver, slack: float) -> None:
        self._ops, self._adjoint, self._accuracy = ops, adjoint, _ACCURACY / slack
        controls = global_sum(ops.comm, ops.M.W.size)[0]
        memory = max(_BYTES_FOR_EACH_UNKNOWN * sizes.unknowns, _BYTES_AT_ANY_SIZE)
        self.capacity = int(min(min(memory, ops.A.spare_bytes) / (8 * controls), _MOST_NODES))
        self._G = np.empty((self.capacity, ops.M.W.size))  # pages are taken as rows are written
        self._nodes: Indices = np.zeros(0, dtype=np.intp)  # -1 for those of other ranks
        self.peaks = np.zeros(0)  # the largest entry of each row
        self.has_overflowed = False

    def __len__(self) -> int:
        return self._nodes.size

    @property
    def G(self) -> Array:
        return self._G[: len(self)]

    def at_nodes(self, x: Array) -> Array:
        values, mine = np.zeros(len(self)), self._nodes >= 0
        values[mine] = x[self._nodes[mine]]
        self._ops.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def spread(self, values: Array) -> Array:
        """A vector with these values at the nodes, and zero elsewhere."""
        x, mine = np.zeros_like(self._ops.A.volumes), self._nodes >= 0
        x[self._nodes[mine]] = values[mine]
        return x

    def add_all(self, wanted: Mask) -> None:
        missing = self._unlisted(wanted.astype(float))
        count = int(global_sum(self._ops.comm, missing.sum())[0])
        self.has_overflowed |= len(self) + count > self.capacity
        for _ in range(0 if self.has_overflowed else count):
            self._add_worst(missing)

    def add_peaks(self, excess: Array, most: int) -> None:
        """Add nodes with a large excess, far apart: a limit at one relieves those near it."""
        excess = self._unlisted(excess)
        excess[excess < _LESSER * global_max(self._ops.comm, excess)] = 0
        neighbours = math.ceil(np.count_nonzero(excess) / most) - 1
        for _ in range(most):
            if not global_max(self._ops.comm, excess):
                return
            if len(self) == self.capacity:
                self.has_overflowed = True
                return
            closeness, left = np.abs(self._add_worst(excess)), np.flatnonzero(excess)
            excess[left[np.argsort(-closeness[left])[:neighbours]]] = 0

    def _unlisted(self, x: Array) -> Array:
        return x * (self.spread(np.ones(len(self))) == 0)

    def _add_worst(self, excess: Array) -> Array:
        """It clears that node's excess, and returns its adjoint on all nodes."""
        comm, load, node = self._ops.comm, np.zeros_like(excess), -1
        if comm.rank == np.argmax(comm.allgather(excess.max(initial=0))):
            node = int(excess.argmax())
            load[node], excess[node] = 1.0, 0.0
        adjoint = self._adjoint.solve(load, self._accuracy)
        self._G[len(self)] = row = self._ops.E.restrict(adjoint)
        self.peaks = np.append(self.peaks, global_max(comm, np.abs(row)))
        self._nodes = np.append(self._nodes, node)
        return adjoint
