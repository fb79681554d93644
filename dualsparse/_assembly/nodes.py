"""The vertices of the mesh, as the nodes of a degree-1 space. Controls and regions live on them."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dualsparse._assembly.dofs import Dofs, KeptForms
from dualsparse._dolfinx import cell_nodes
from dualsparse._parallel import Array, Indices

SLANT = np.sqrt([2.0, 3.0, 5.0]) / 6  # a direction that no mesh follows. Saved files depend on it


class Nodes(Dofs):
    def __init__(self, V: fem.FunctionSpace) -> None:
        super().__init__(fem.Function(V), KeptForms())

    @cached_property
    def _geometry_nodes(self) -> Indices:
        cells = self.V.dofmap.list
        nodes = np.empty(self.local, dtype=np.int32)
        nodes[cells] = cell_nodes(self.V.mesh)[:, : cells.shape[1]]
        return nodes

    @property
    def local_coordinates(self) -> Array:
        return self.V.mesh.geometry.x[self._geometry_nodes]

    def coordinates_of(self, nodes: Indices) -> Array:
        return self.V.mesh.geometry.x[self._geometry_nodes[nodes]]

    @cached_property
    def local_ids(self) -> Indices:
        """The nodes' numbers in the mesh's input. On a refined mesh they depend on the ranks."""
        return np.asarray(self.V.mesh.geometry.input_global_indices)[self._geometry_nodes]

    @property
    def ids(self) -> Indices:
        return self.local_ids[: self.owned]


def scrambled(numbers: Indices) -> NDArray[np.uint64]:
    """The output function of the SplitMix64 generator. Saved files depend on it."""
    x = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
