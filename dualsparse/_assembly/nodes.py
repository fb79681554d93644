"""The nodes of a degree-1 space: their places, their identities and values on them."""

from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from dualsparse._discrete.functionals import Functionals
from dualsparse._dolfinx import cell_nodes
from dualsparse._parallel import Array, Exchange, Indices, lasting_communicator


class Nodes:
    """Arrays here cover the nodes that this rank owns; a `local` one has the ghosts as well."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V
        self.comm: MPI.Comm = lasting_communicator(V.mesh.comm)
        self.index_map = V.dofmap.index_map
        self.owned: int = self.index_map.size_local
        self.local: int = self.owned + self.index_map.num_ghosts
        self._template = fem.Function(V)
        self.kept_forms: dict[Any, Any] | None = None  # compiled, inside `reusing_forms`

    @property
    def cells(self) -> Indices:
        """The owned ones."""
        topology = self.V.mesh.topology
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)

    def function(self, values: Array, name: str = "f") -> fem.Function:
        function = self.local_function(np.r_[values, np.zeros(self.local - self.owned)], name)
        function.x.scatter_forward()
        return function

    def local_function(self, local: Array, name: str) -> fem.Function:
        """Does not communicate."""
        # Copies share one halo exchange; each new Function would take two more communicators.
        function = self._template.copy()
        function.name = name
        function.x.array[:] = local
        return function

    def with_ghosts(self, values: Array) -> Array:
        return self.function(values).x.array

    def summed(self, local: Array) -> Array:
        """Add what the ranks hold for each node."""
        vector = self._template.x
        vector.array[:] = local
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.owned].copy()

    def largest(self, local: Array) -> Array:
        """The largest of what the ranks hold for each node."""
        local = local.copy()
        vector = PETSc.Vec().createGhostWithArray(
            self.index_map.ghosts.astype(PETSc.IntType), local, (self.owned, None), comm=self.comm
        )
        vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        vector.destroy()
        return local[: self.owned]

    def functionals(self, local: sparse.sparray) -> Functionals:
        """Add what the ranks hold of a matrix with one column a local node."""
        entries = local.tocoo()
        owners = np.r_[np.full(self.owned, self.comm.rank), self.index_map.owners]
        route = Exchange(self.comm, owners[entries.col])
        numbers = self.index_map.local_to_global(entries.col.astype(np.int32))
        rows, values = route.send(entries.row.astype(np.int64)), route.send(entries.data)
        columns = route.send(numbers) - self.index_map.local_range[0]
        shape = entries.shape[0], self.owned
        return Functionals(self.comm, sparse.csr_array((values, (rows, columns)), shape=shape))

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
    def coordinates(self) -> Array:
        return self.local_coordinates[: self.owned]

    @property
    def ids(self) -> Indices:
        return self.local_ids[: self.owned]
