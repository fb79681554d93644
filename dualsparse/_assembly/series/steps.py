"""The steps of a series, and the way between their values on the mesh and stacked vectors."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from dualsparse._assembly.layout import Layout
from dualsparse._assembly.signature import node_marks
from dualsparse._discrete.stacked import Stack
from dualsparse._discrete.vectors import compact
from dualsparse._parallel import Array


@dataclass(frozen=True, eq=False)
class Steps:
    """Time steps or load cases. Values have one row a step, or just one axis if all are alike."""

    layouts: Sequence[Layout]  # they share their nodes and their controlled sites
    weights: Array  # τ: the lengths of the steps, or the weights of the cases
    times: Array | None = None  # at the ends of the steps
    clock: fem.Constant | None = None
    names: tuple[str, ...] = ()  # of load cases, if they have any

    def __len__(self) -> int:
        return self.weights.size

    @property
    def kind(self) -> str:
        return "case" if self.times is None else "step"

    @property
    def labels(self) -> Array:
        """A copy of the times; load cases count as 0, 1, 2 and so on."""
        return np.arange(len(self), dtype=float) if self.times is None else self.times.copy()

    def describe(self, k: int) -> str:
        if self.times is None:
            return f"case {self.names[k]!r}" if self.names else f"case {k}"
        return f"step {k} (time {self.times[k]:g})"

    def listed(self, given: Any) -> Any:
        """A dict with an entry for each named case becomes a list. All else stays as it is."""
        if self.names and isinstance(given, Mapping) and given.keys() == set(self.names):
            return [given[name] for name in self.names]
        return given

    @contextmanager
    def at(self, k: int) -> Iterator[None]:
        with clock_at(self.clock, None if self.times is None else self.times[k]):
            yield

    @cached_property
    def states(self) -> Stack:
        return Stack(self.layouts[0].nodes.comm, [layout.free.size for layout in self.layouts])

    @cached_property
    def controls(self) -> Stack:
        return Stack(self.states.comm, [self.layouts[0].controlled.size] * len(self))

    @property
    def lift(self) -> Array:
        return rows([layout.lift for layout in self.layouts])

    def on_free(self, values: Array) -> Array:
        pairs = zip(self._by_step(values), self.layouts, strict=True)
        return np.concatenate([layout.on_free(row) for row, layout in pairs])

    def from_free(self, vector: Array) -> Array:
        values = np.zeros((len(self), self.layouts[0].space.owned))
        if vector.any():  # pages that are never written take no memory
            blocks = self.states.split(vector)
            for row, layout, block in zip(values, self.layouts, blocks, strict=True):
                layout.free.spread(block, out=row)
        return values

    def on_controls(self, values: Array) -> Array:
        return compact(self._by_step(values).take(self.layouts[0].controlled, axis=1).ravel())

    def from_controls(self, vector: Array) -> Array:
        layout = self.layouts[0]
        values = np.zeros((len(self), layout.weights.size))
        if vector.any():
            values[:, layout.controlled] = vector.reshape(len(self), layout.controlled.size)
        return values

    def shown(self, values: Array) -> Array:
        sites = self.layouts[0].sites
        return np.array([sites.on_nodes(row) for row in values]) if sites.names else values

    def marked(self, marks: Array) -> Array:
        """Saved files depend on these factors."""
        return np.outer(1 + node_marks(np.arange(len(self)))[0], marks)

    def _by_step(self, values: Array) -> Array:
        return np.broadcast_to(values, (len(self), values.shape[-1]))


def rows(by_step: Sequence[Array]) -> Array:
    """One row a step, unless they are all the same object."""
    return by_step[0] if all(row is by_step[0] for row in by_step) else np.array(by_step)


@contextmanager
def clock_at(clock: fem.Constant | None, time: float | None) -> Iterator[None]:
    """Afterwards the clock is as the user left it."""
    if clock is None:
        yield
        return
    before, clock.value = float(clock.value), time
    try:
        yield
    finally:
        clock.value = before
