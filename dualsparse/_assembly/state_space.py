"""The unknowns of the state: where each lies, and of which variable it is."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from dualsparse._assembly.checks import is_degree_one_lagrange, simple_elements
from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.nodes import Nodes, scrambled
from dualsparse._dolfinx import basis_values, cell_nodes
from dualsparse._parallel import Array, Indices, global_sum

_STEPS = 2**20  # of an unknown's weights on the vertices. Saved files depend on it


@dataclass(frozen=True)
class Variable:
    """A scalar or a vector of the state, such as a temperature or a displacement."""

    element: Any  # Basix's, of one component
    components: range  # among those of the whole state


class StateSpace(Dofs):
    """A continuous Lagrange space of any degree: scalar, vector or mixed."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.is_nodal = is_degree_one_lagrange(V)  # whether its unknowns are the nodes
        self.nodes = Nodes(V if self.is_nodal else fem.functionspace(V.mesh, ("Lagrange", 1)))
        super().__init__(self.nodes.template if self.is_nodal else fem.Function(V), self.nodes.kept)
        self.variables: list[Variable] = []
        for element in simple_elements(V.ufl_element()):
            first = self.variables[-1].components.stop if self.variables else 0
            components = range(first, first + element.block_size)
            self.variables.append(Variable(element.basix_element, components))
        self.is_mixed: bool = V.ufl_element().is_mixed
        self.shape = (self.variables[-1].components.stop,) if self.is_mixed else V.value_shape
        self.shape = tuple(map(int, self.shape))
        self.degree = max(each.element.degree for each in self.variables)
        # For each unknown of a cell: its point in the reference cell, and its component.
        points = [np.repeat(x.element.points, len(x.components), axis=0) for x in self.variables]
        self.reference_points = np.vstack(points)
        self.reference_components = np.concatenate(
            [np.tile(x.components, x.element.dim) for x in self.variables]
        )

    @cached_property
    def _homes(self) -> tuple[Indices, Indices]:
        """For each local unknown, one of its cells and its number there."""
        of_cells, places = self.of_cells, np.empty(self.local, dtype=np.intp)
        places[of_cells.ravel()] = np.arange(of_cells.size)
        return np.divmod(places, of_cells.shape[1])

    def _blend(self, element: Any, of_cells: Indices, size: int) -> sparse.csr_array:
        """What takes a function of another element to the points of the local unknowns."""
        cells, numbers = self._homes
        weights = basis_values(element, self.reference_points).round(14)[numbers]
        starts = np.arange(self.local + 1) * weights.shape[1]
        blend = sparse.csr_array(
            (weights.ravel(), of_cells[cells].ravel(), starts), shape=(self.local, size)
        )
        blend.eliminate_zeros()
        return blend

    @cached_property
    def from_nodes(self) -> sparse.csr_array:
        """Interpolation from the local nodes to the owned unknowns, whatever their component."""
        V = self.nodes.V
        return self._blend(V.element.basix_element, V.dofmap.list, self.nodes.local)[: self.owned]

    @property
    def local_coordinates(self) -> Array:
        return self.nodes.local_coordinates if self.is_nodal else self._local_coordinates

    @cached_property
    def _local_coordinates(self) -> Array:
        mesh = self.V.mesh
        element, x = mesh.ufl_domain().ufl_coordinate_element().basix_element, mesh.geometry.x
        return self._blend(element, cell_nodes(mesh), len(x)) @ x

    @property
    def components(self) -> Indices:
        """That of each owned unknown."""
        return self.reference_components[self._homes[1][: self.owned]]

    def indicator(self, variable: Variable) -> Array:
        """One at its owned unknowns."""
        return np.isin(self.components, variable.components).astype(float)

    def ids(self, node_ids: Indices) -> Indices:
        """Numbers that follow from those of the owned nodes, and so not from the partition."""
        if self.is_nodal:
            return node_ids
        local = scrambled(self.nodes.with_ghosts(node_ids.astype(float)).astype(np.int64))
        blend = self.from_nodes
        terms = local[blend.indices] * np.rint(_STEPS * blend.data).astype(np.uint64)
        sums = np.add.reduceat(terms, blend.indptr[:-1]) + self.components.astype(np.uint64)
        return (scrambled(sums) >> np.uint64(1)).astype(np.int64)

    def is_displacement(self, variable: Variable) -> bool:
        """Whether it is a vector with a component for each axis, as a velocity is too."""
        return len(variable.components) == self.V.mesh.geometry.dim

    def rigid_modes(self) -> Array:
        """One a row: the constant of each component, and the rotations of each displacement."""
        x, components = self.coordinates, self.components
        x = x - np.array(global_sum(self.comm, *x.sum(axis=0))) / self.count
        x /= np.sqrt(global_sum(self.comm, np.sum(x**2))[0] / self.count)
        modes = [1.0 * (components == each) for v in self.variables for each in v.components]
        for variable in filter(self.is_displacement, self.variables):
            for (i, first), (j, second) in combinations(enumerate(variable.components), 2):
                modes.append(x[:, i] * (components == second) - x[:, j] * (components == first))
        return np.array(modes)

    def basis_at(self, points: Array) -> Array:
        """(points, components, unknowns of a cell), at these points of the reference cell."""
        table = np.zeros((len(points), *(self.shape or (1,)), self.reference_components.size))
        for variable in self.variables:
            values = basis_values(variable.element, points)
            for component in variable.components:
                table[:, component, self.reference_components == component] = values
        return table
