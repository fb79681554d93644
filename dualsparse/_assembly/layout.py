"""Where the unknowns of the discrete problem lie on the mesh."""

from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.sites import Sites
from dualsparse._parallel import Array, Indices


@dataclass(frozen=True, eq=False)
class Layout:
    """It holds no PETSc object, so a solution can keep it after its problem is closed."""

    nodes: Nodes
    sites: Sites
    observation: Region | LocatedSensors
    free: Indices  # the owned nodes that no Dirichlet condition fixes
    controlled: Indices  # the owned sites that carry a control
    weights: Array  # the size of each owned site; for a node, ∫φ over the control region
    lift: Array  # the Dirichlet values, on all owned nodes

    @property
    def control(self) -> Region:
        return self.sites.region

    def from_free(self, values: Array) -> Array:
        """On all owned nodes."""
        return _spread(values, self.free, self.nodes.owned)

    def from_controls(self, values: Array) -> Array:
        """On all owned sites."""
        return _spread(values, self.controlled, self.weights.size)


def _spread(values: Array, places: Indices, size: int) -> Array:
    spread = np.zeros(size)
    spread[places] = values
    return spread
