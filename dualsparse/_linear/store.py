"""The vectors that stand in for the PDE. They hold for all data, and share one memory budget."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.stepping import Sweep
from dualsparse._discrete.system import Operators
from dualsparse._linear.basis import Basis
from dualsparse._linear.poll import Poll
from dualsparse._linear.probe import Probe
from dualsparse._linear.rough import RoughSolves
from dualsparse._linear.rows import LocalRows
from dualsparse._linear.sizes import Sizes
from dualsparse._linear.state_basis import RationalKrylov, StateBasis, responses
from dualsparse._parallel import Array, Mask

_ROW_ACCURACY = 1e-5  # the rows of neighbouring nodes are nearly alike, and their difference counts


class Store:
    def __init__(
        self,
        ops: Operators,
        sizes: Sizes,
        state: StateSolver,
        adjoint: StateSolver,
        rough: RoughSolves,
        probe: Probe,
        poll: Poll,
    ) -> None:
        self._ops, self._sizes, self._state, self._adjoint = ops, sizes, state, adjoint
        self._rough, self._probe, self._poll = rough, probe, poll
        self._krylov = RationalKrylov(ops, state, poll) if isinstance(state, Sweep) else None
        self.has_poles = self._krylov is not None
        self.has_exact_states = self._krylov is None or self._krylov.is_exact
        self._states: tuple[int, StateBasis] | None = None
        self._rows: dict[float, Array] = {}
        self._graphs: dict[object, LocalRows] = {}
        self.solves = 0  # that the rows have taken

    @cached_property
    def basis(self) -> Basis:
        return Basis(self._ops, self._sizes, self._rough, self._probe.gain)

    @property
    def has_basis(self) -> bool:
        return "basis" in vars(self) and self.basis.size > 0

    @property
    def has_states(self) -> bool:
        return self._states is not None and not self._ops.E.is_field

    def states(self, poles: int) -> StateBasis:
        """Only time steps have poles."""
        if self._states is None or (self._krylov and self._states[0] != poles):
            krylov, poll = self._krylov, self._poll
            basis = krylov.basis(poles) if krylov else responses(self._ops, self._state, poll)
            self._states = poles, basis
        return self._states[1]

    @property
    def row_capacity(self) -> int:
        taken = self.basis.size * self.basis.row_bytes
        return int((self._sizes.budget - taken) / (8 * self._sizes.controls))

    def adjoints(self, rows: sparse.csr_array) -> list[Array]:
        """E A⁻ᵀ of each of these functionals of the state. One is known again by its values."""
        ops, known = self._ops, self._rows
        keys = ops.comm.allreduce(rows @ self._random).tolist()
        if len(known.keys() | keys) > self.row_capacity:
            known = self._rows = {key: known[key] for key in keys if key in known}
        new = list({key: index for index, key in enumerate(keys) if key not in known}.items())

        def load(number: int) -> Array:
            self._poll()
            return rows[[new[number][1]]].toarray()[0]

        solutions = self._adjoint.solve_each(
            load, range(len(new)), _ROW_ACCURACY / self._probe.safety
        )
        for (key, _), p in zip(new, solutions, strict=True):
            known[key] = ops.E.restrict(p)
            self.solves += 1
        return [known[key] for key in keys]

    @cached_property
    def _random(self) -> Array:
        return 1 + np.random.default_rng(self._ops.comm.rank).random(self._ops.A.volumes.size)

    def peaks(self, values: Array) -> Mask:
        """The unknowns that are positive, and that no neighbour in space exceeds."""
        found, first = values > 0, 0
        for block in self._ops.A.blocks:
            if block not in self._graphs:
                self._graphs[block] = LocalRows(block.matrix.petsc)
            graph, part = self._graphs[block], slice(first, first := first + block.volumes.size)
            around, nodes = graph.with_ghosts(values[part]), np.flatnonzero(found[part])
            near = graph.local[nodes]
            highest = np.maximum.reduceat(around[near.indices], near.indptr[:-1])
            found[part][nodes] = around[nodes] >= highest
        return found

    def destroy(self) -> None:
        for graph in self._graphs.values():
            graph.close()
