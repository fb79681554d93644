"""Actuations and observations for vectors that hold one block for each time step or load case."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.actuation import Actuation, CandidateActuation
from dualsparse._discrete.observation import Observation
from dualsparse._parallel import Array
from dualsparse._petsc.blocks import Block, block_matrix


class Stack:
    """A rank keeps its entries of the first block, then those of the second, and so on."""

    def __init__(self, comm: MPI.Comm, sizes: Sequence[int]) -> None:
        self.comm, self.sizes = comm, list(sizes)
        self._slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]

    def split(self, vector: Array) -> list[Array]:
        """Views of the blocks."""
        return [vector[part] for part in self._slices]

    def scaled(self, weights: Array, blocks: Iterable[Array]) -> Array:
        """The vector of these blocks, each times its weight."""
        vector = np.empty(sum(self.sizes))
        for weight, block, place in zip(weights, blocks, self.split(vector), strict=True):
            np.multiply(block, weight, out=place)
        return vector

    @contextmanager
    def diagonal_of(
        self, columns: "Stack", parts: Sequence[Any], weights: Array
    ) -> Iterator[PETSc.Mat]:
        """The block-diagonal matrix of parts that can be `assembled`."""
        with ExitStack() as held:
            matrices = {part: held.enter_context(part.assembled()) for part in dict.fromkeys(parts)}
            blocks = [Block(k, k, matrices[part], weights[k]) for k, part in enumerate(parts)]
            matrix = block_matrix(self.comm, self.sizes, columns.sizes, blocks)
            held.callback(matrix.destroy)
            yield matrix


class StackedActuation:
    """The parts belong to others, who destroy them."""

    def __init__(self, parts: Sequence[Actuation], states: Stack, controls: Stack) -> None:
        self._parts, self._states, self._controls = parts, states, controls
        self.covers_domain = all(part.covers_domain for part in parts)
        self.follows_cells = all(part.follows_cells for part in parts)
        self.is_field = all(part.is_field for part in parts)
        self.is_pointwise = all(part.is_pointwise for part in parts)

    @property
    def sample(self) -> Array:
        return np.concatenate([part.sample for part in self._parts])

    def restrict(self, p: Array) -> Array:
        return _mapped([part.restrict for part in self._parts], self._states, p)

    def extend(self, moments: Array) -> Array:
        return _mapped([part.extend for part in self._parts], self._controls, moments)

    def lift(self, values: Array) -> Array:
        return _mapped([part.lift for part in self._parts], self._controls, values)

    def lumped(self, diagonal: Array) -> Array:
        return _mapped([part.lumped for part in self._parts], self._controls, diagonal)

    def assembled(self) -> Any:
        return self._controls.diagonal_of(self._states, self._parts, np.ones(len(self._parts)))

    def destroy(self) -> None:
        """It holds no PETSc object of its own."""


class RepeatedCandidates(StackedActuation):
    """The same candidates in each step. All steps share one product and one reduction."""

    def __init__(self, part: CandidateActuation, states: Stack, controls: Stack) -> None:
        super().__init__([part] * len(states.sizes), states, controls)

    def restrict(self, p: Array) -> Array:
        return self._at_once(self._parts[0].restrict, p)

    def extend(self, moments: Array) -> Array:
        return self._at_once(self._parts[0].extend, moments)

    def lift(self, values: Array) -> Array:
        return self._at_once(self._parts[0].lift, values)

    def _at_once(self, apply: Callable[[Array], Array], vector: Array) -> Array:
        count = len(self._parts)
        return apply(vector.reshape(count, vector.size // count).T).T.ravel()


def repeated(part: Actuation, states: Stack, controls: Stack) -> StackedActuation:
    if isinstance(part, CandidateActuation):
        return RepeatedCandidates(part, states, controls)
    return StackedActuation([part] * len(states.sizes), states, controls)


def _mapped(maps: list[Callable[[Array], Array]], stack: Stack, vector: Array) -> Array:
    blocks = stack.split(vector)
    images = [apply(block) for apply, block in zip(maps, blocks, strict=True)]
    is_same = all(image is block for image, block in zip(images, blocks, strict=True))
    return vector if is_same else np.concatenate(images)


class StackedObservation:
    """Each part times its factor. The parts belong to others, who destroy them."""

    def __init__(self, parts: Sequence[Observation], factors: Array, states: Stack) -> None:
        self.parts, self.factors, self._states = list(parts), factors, states
        self.covers_domain = all(part.covers_domain for part in parts) and bool(factors.all())
        self.of_cells = all(part.of_cells for part in parts)
        self.is_sparse = all(part.is_sparse for part in parts)
        self.rank = sum(part.rank for part, factor in zip(parts, factors, strict=True) if factor)

    @cached_property
    def lumped(self) -> Array:
        return self._states.scaled(self.factors, (part.lumped for part in self.parts))

    def __matmul__(self, y: Array) -> Array:
        terms = zip(self.parts, self.factors, self._states.split(y), strict=True)
        images = (part @ block if factor else block for part, factor, block in terms)
        return self._states.scaled(self.factors, images)

    def assembled(self) -> Any:
        return self._states.diagonal_of(self._states, self.parts, self.factors)

    def destroy(self) -> None:
        """It holds no PETSc object of its own."""
