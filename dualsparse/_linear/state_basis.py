"""Bases that hold the states of a few controls, with the equation projected on them."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from dualsparse._convex.stages import Stage, Stages
from dualsparse._discrete.observation import Observation
from dualsparse._discrete.shifts import times
from dualsparse._discrete.stacked import Stack, StackedObservation
from dualsparse._discrete.state import StateSolver, SteadyOperator
from dualsparse._discrete.stepping import SteppingOperator, Sweep
from dualsparse._discrete.system import Operators
from dualsparse._linear.poll import Poll
from dualsparse._parallel import Array, Indices, Mask, on_root

FIRST_POLES = 4  # on a plate, they leave about 1e-4 of the state over 200 steps

_NEW = 1e-7  # the least share of a vector that a Gram matrix can tell from rounding


class StateBasis:
    """The state of block k is `vectors[k]` z_k. The stages take moments M u, and are on rank 0."""

    def __init__(
        self, ops: Operators, vectors: Sequence[Array], stages: list[Stage], is_steady: bool
    ) -> None:
        self._comm, self._vectors, self._model = ops.comm, vectors, Stages(stages)
        self._states = Stack(ops.comm, [len(Z) for Z in vectors])
        self._Mo, self.blocks, (self._sites, count) = ops.Mo, len(vectors), _own_sites(ops)
        self._peaks = np.ma.masked_all((self.blocks, count), np.intp)
        for k, Z in enumerate(vectors if is_steady else ()):
            heights = np.abs(Z).max(axis=0, initial=0)
            if (own := (heights > 0) & (heights == np.max(ops.comm.allgather(heights), 0))).any():
                self._peaks[k, own] = sum(self._states.sizes[:k]) + np.abs(Z).argmax(axis=0)[own]

    def stages(self, rows: sparse.csr_array, listed: Mask) -> tuple[list[Stage], Any]:
        """On rank 0: the stages of these sites, and these functionals of the state in z."""
        columns, ends, parts = rows.tocsc(), np.cumsum([0, *self._states.sizes]), []
        for Z, first, last in zip(self._vectors, ends[:-1], ends[1:], strict=True):
            block = columns[:, first:last].tocsr()
            touched = np.flatnonzero(np.diff(block.indptr))
            found = sparse.coo_array(block[touched] @ Z)
            shape = rows.shape[0], Z.shape[1]
            parts.append(sparse.coo_array((found.data, (touched[found.row], found.col)), shape))
        on_states: Any = self._comm.reduce(sparse.hstack(parts, format="csr"))
        sites, stages = np.concatenate(self._comm.allgather(listed)), self._model.stages
        if sites.all() or not stages:
            return list(stages), on_states
        if not sparse.issparse(stages[0].B):
            return [Stage(each.T, each.B[:, sites], each.G) for each in stages], on_states
        B = sparse.eye_array(sites.sum(), format="csr")
        shortened = [np.linalg.qr(each.G[:, sites], "r") for each in stages]
        return [Stage(None, B, G) for G in shortened], on_states[:, np.tile(sites, self.blocks)]

    def peaks(self, listed: Mask) -> Indices:
        """The unknowns at which the steady states of these sites are largest."""
        return self._peaks[:, np.concatenate(self._comm.allgather(listed))].compressed()

    def changes(self, moments: Array, load: Array) -> tuple[Array, Array]:
        """In the state and in p on the controls, for these in M u and in the constraints' load."""
        comm, model, vectors = self._comm, self._model, self._vectors
        by_rank = comm.allgather(moments.reshape(self.blocks, self._sites.stop - self._sites.start))
        z = on_root(comm, lambda: model.states(np.hstack(by_rank).ravel())).reshape(self.blocks, -1)
        dy = np.concatenate([Z @ own for Z, own in zip(vectors, z, strict=True)])
        loads = self._states.split(self._Mo @ dy + load)
        projected = comm.allreduce(np.hstack([b @ Z for Z, b in zip(vectors, loads, strict=True)]))
        dp = on_root(comm, lambda: -model.transposed(projected))
        return dy, dp.reshape(self.blocks, -1)[:, self._sites].ravel()


def responses(ops: Operators, solver: StateSolver, poll: Poll) -> StateBasis:
    """For steady states: that of each site. One solve gives it in all load cases."""
    (own, count), blocks = _own_sites(ops), ops.A.blocks
    Z, numbers = np.empty((ops.A.volumes.size, count)), np.arange(own.start, own.stop)

    def load(site: int) -> Array:
        return ops.E.extend(np.tile(1.0 * (numbers == site), len(blocks)))

    for site, state in enumerate(solver.solve_each(load, range(count))):
        Z[:, site] = state
        poll()
    vectors = Stack(ops.comm, [block.volumes.size for block in blocks]).split(Z)
    B = sparse.eye_array(count, format="csr")
    roots = [
        math.sqrt(factor) * _root(ops.comm, Mo, part)
        for (Mo, factor), part in zip(_observations(ops.Mo), vectors, strict=True)
    ]
    return StateBasis(ops, vectors, [Stage(None, B, G) for G in roots if not ops.comm.rank], True)


class RationalKrylov:
    """For time steps: (A + C/τ)⁻¹ of each site's load, then of C times that, and so on.

    With the length of each step as a pole τ it is exact, and a few lengths serve for many steps.
    If A changes from step to step, each pole has another step's, and every other one begins anew.
    """

    def __init__(self, ops: Operators, sweep: Sweep, poll: Poll) -> None:
        assert isinstance(ops.A, SteppingOperator)
        self._ops, self._A, self._sweep, self._poll = ops, ops.A, sweep, poll
        self._own, self._count = _own_sites(ops)
        self._Z, self._ends = np.zeros((ops.A.size, 0)), [0]
        self.is_exact = ops.A.is_constant and ops.A.steps.size <= FIRST_POLES  # with a pole a step
        self._projections: dict[SteadyOperator, Array] = {}
        self._solved: list[Array] = []  # for the next pole, so that an interruption loses nothing

    def basis(self, poles: int) -> StateBasis:
        while len(self._ends) <= poles:
            self._extend()
        A, comm, Z = self._A, self._ops.comm, np.ascontiguousarray(self._Z[:, : self._ends[poles]])
        C = comm.allreduce(Z.T @ _each(partial(times, A.capacity), Z))
        projected = {block: self._projected(block, Z) for block in dict.fromkeys(A.blocks)}
        B = comm.allreduce(np.array([self._load(site) @ Z for site in range(self._count)]).T)
        root = cache(lambda Mo: _root(comm, Mo, Z))
        tracked = cache(lambda Mo, factor: math.sqrt(factor) * root(Mo)[: None if factor else 0])
        roots = [tracked(*pair) for pair in _observations(self._ops.Mo)]

        @cache
        def step(block: SteadyOperator, held: float, length: float) -> list[Array]:
            K = projected[block] - C / held
            return np.hsplit(np.linalg.solve(C + length * K, np.hstack([C, B])), [len(C)])

        stages: list[Stage] = []
        for k, G in enumerate(roots) if not comm.rank else ():
            T, pulse = step(A.blocks[k], A.lengths[k], A.steps[k])
            stages.append(Stage(T if stages else None, pulse, G))
        return StateBasis(self._ops, [Z] * A.steps.size, stages, False)

    def _projected(self, block: SteadyOperator, Z: Array) -> Array:
        """Zᵀ A Z. What is known of it is kept, as there may be an A for each step."""
        known, width = self._projections.get(block, np.zeros((0, 0))), Z.shape[1]
        if (old := len(known)) < width:
            new, comm = Z[:, old:], self._ops.comm
            right = comm.allreduce(Z.T @ _each(block.__matmul__, new))
            below = right[:old].T
            if old and not block.symmetric:
                below = comm.allreduce(_each(block.transposed_times, new).T @ Z[:, :old])
            self._projections[block] = known = np.c_[np.r_[known, below], right]
        return known[:width, :width]

    def _pole(self, index: int) -> tuple[int, float]:
        """The step whose A it has, and a length from the shortest step to the whole time."""
        steps = self._A.steps
        if steps.size <= FIRST_POLES:
            return index % steps.size, steps[index % steps.size]
        k = round((steps.size - 1) * (1 - _evenly(index // 2)))
        return k, steps.min() * (steps.sum() / steps.min()) ** _evenly(index)

    def _load(self, site: int) -> Array:
        own, moments = self._own, np.zeros_like(self._ops.M.W)
        moments[: own.stop - own.start] = np.arange(own.start, own.stop) == site
        return self._ops.E.extend(moments)[: self._A.size]

    def _extend(self) -> None:
        comm, Z, done = self._ops.comm, self._Z, len(self._ends) - 1
        latest = Z[:, self._ends[done - 1] :]
        goes_on = done if self._A.is_constant else done % 2
        loads = (lambda i: times(self._A.capacity, latest[:, i])) if goes_on else self._load
        left = range(len(self._solved), latest.shape[1] if goes_on else self._count)
        for state in self._sweep.resolvents(loads, left, *self._pole(done)):
            self._solved.append(state)
            self._poll()
        new, self._solved = np.array(self._solved).reshape(len(self._solved), len(Z)).T, []
        sizes = np.sqrt(comm.allreduce((new**2).sum(axis=0)))
        new = new[:, sizes > 0] / sizes[sizes > 0]
        for _ in range(2):  # one pass leaves too much after cancellation
            new -= Z @ comm.allreduce(Z.T @ new)
            gram = comm.allreduce(new.T @ new)
            values, directions = on_root(comm, partial(np.linalg.eigh, gram))
            kept = values > _NEW**2 * values.max(initial=_NEW)
            new = new @ (directions[:, kept] / np.sqrt(values[kept]))
        self._Z = np.hstack([Z, new])
        self._ends.append(self._Z.shape[1])


def _evenly(index: int) -> float:
    """0, 1, and then van der Corput's sequence, which fills the interval ever more finely."""
    bits = f"{index - 1:b}"[::-1]
    return index if index < 2 else int(bits, 2) / 2 ** len(bits)


def _own_sites(ops: Operators) -> tuple[slice, int]:
    """This rank's numbers for them, and how many all ranks have."""
    ends = np.cumsum([0, *ops.comm.allgather(ops.M.W.size // len(ops.A.blocks))]).tolist()
    return slice(*ends[ops.comm.rank : ops.comm.rank + 2]), ends[-1]


def _observations(Mo: Observation) -> list[tuple[Any, float]]:
    if isinstance(Mo, StackedObservation):
        return list(zip(Mo.parts, Mo.factors, strict=True))
    return [(Mo, 1.0)]


def _each(apply: Callable[[Array], Array], Z: Array) -> Array:
    return np.array([apply(np.ascontiguousarray(z)) for z in Z.T]).reshape(Z.shape[::-1]).T


def _root(comm: MPI.Comm, Mo: Observation, Z: Array) -> Array:
    """On rank 0, a G with GᵀG = Zᵀ Mo Z and no more rows than that needs."""
    gram = comm.allreduce(Z.T @ _each(Mo.__matmul__, Z))
    if comm.rank or not gram.any():
        return gram[:0]
    scale = np.sqrt(gram.diagonal().clip(np.finfo(float).tiny))
    R, order, rank, _ = linalg.lapack.dpstrf(gram / np.outer(scale, scale))
    return np.triu(R)[:rank, np.argsort(order)] * scale
