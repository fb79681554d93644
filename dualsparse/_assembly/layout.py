"""Where the unknowns of the discrete problem lie on the mesh."""

from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._parallel import Array, Indices


@dataclass(frozen=True, eq=False)
class Layout:
    """It holds no PETSc object, so a solution can keep it after its problem is closed."""

    nodes: Nodes
    control: Region
    observation: Region | LocatedSensors
    free: Indices  # the owned nodes that no Dirichlet condition fixes
    controlled: Indices  # the owned nodes that carry a control
    weights: Array  # ∫φ over the control region, on all owned nodes
    lift: Array  # the Dirichlet values, on all owned nodes

    def from_free(self, values: Array) -> Array:
        return self._spread(values, self.free)

    def from_controls(self, values: Array) -> Array:
        return self._spread(values, self.controlled)

    def _spread(self, values: Array, nodes: Indices) -> Array:
        spread = np.zeros(self.nodes.owned)
        spread[nodes] = values
        return spread
