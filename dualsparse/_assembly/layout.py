"""Where the unknowns of the discrete problem lie on the mesh."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.free import Free
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.state_space import StateSpace
from dualsparse._parallel import Array, Indices

_OF_THE_CONTROL = "control", "sparse_control", "sparsity", "bounds"


class Frame(Protocol):
    """The way between values on the owned unknowns or sites, and the discrete problem's vectors."""

    @property
    def lift(self) -> Array:
        """The Dirichlet values."""

    def on_free(self, values: Array) -> Array: ...

    def from_free(self, vector: Array) -> Array: ...

    def on_controls(self, values: Array) -> Array: ...

    def from_controls(self, vector: Array) -> Array: ...

    def shown(self, values: Array) -> Array:
        """A control on the sites, as it is shown on the nodes."""

    def marked(self, marks: Array) -> Array:
        """Weights for a checksum of values, from one weight an unknown or site."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A `Frame` for one state. It holds no PETSc object, so it outlasts its problem."""

    free: Free
    sites: Sites
    observation: Region | LocatedSensors
    observed: Quantity
    controlled: Indices  # the owned sites that carry a control
    weights: Array  # the total for a control of one on each owned site; for a node, ∫φ
    lift: Array  # the Dirichlet values, on all owned unknowns

    @property
    def space(self) -> StateSpace:
        return self.free.space

    @property
    def nodes(self) -> Nodes:
        return self.space.nodes

    def dofs_of(self, field: str) -> Dofs:
        """Where one of an answer's `Fields` or multipliers has its values."""
        return self.nodes if field in _OF_THE_CONTROL else self.space

    @property
    def control(self) -> Region:
        return self.sites.region

    def on_free(self, values: Array) -> Array:
        return self.free.values(values)

    def from_free(self, vector: Array) -> Array:
        return self.free.spread(vector)

    def on_controls(self, values: Array) -> Array:
        return values[self.controlled]

    def from_controls(self, vector: Array) -> Array:
        values = np.zeros(self.weights.size)
        values[self.controlled] = vector
        return values

    def shown(self, values: Array) -> Array:
        return self.sites.on_nodes(values)

    def marked(self, marks: Array) -> Array:
        return marks
