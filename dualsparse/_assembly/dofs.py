"""The degrees of freedom of a space, and values on them across ranks."""

from abc import ABC, abstractmethod
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from dualsparse._discrete.functionals import Functionals
from dualsparse._parallel import Array, Exchange, Indices, lasting_communicator


class KeptForms:
    """Those that have been compiled inside `reusing_forms`."""

    by_key: dict[Any, Any] | None = None


class Dofs(ABC):
    """Arrays here cover those that this rank owns; a `local` one has the ghosts as well."""

    def __init__(self, template: fem.Function, kept: KeptForms) -> None:
        self.V, self.template, self.kept = template.function_space, template, kept
        self.comm: MPI.Comm = lasting_communicator(self.V.mesh.comm)
        self.index_map, self.block_size = self.V.dofmap.index_map, self.V.dofmap.index_map_bs
        self.owned: int = self.block_size * self.index_map.size_local
        self.local: int = self.owned + self.block_size * self.index_map.num_ghosts
        self.count: int = self.block_size * self.index_map.size_global

    @property
    @abstractmethod
    def local_coordinates(self) -> Array: ...

    @property
    def coordinates(self) -> Array:
        return self.local_coordinates[: self.owned]

    @property
    def cells(self) -> Indices:
        """The owned ones."""
        topology = self.V.mesh.topology
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)

    @property
    def of_cells(self) -> Indices:
        """Those of each cell, one row a cell."""
        return unrolled(self.V.dofmap.list, self.block_size)

    @property
    def global_numbers(self) -> Indices:
        """Of the local ones."""
        blocks = np.r_[np.arange(*self.index_map.local_range), self.index_map.ghosts]
        return unrolled(blocks, self.block_size)

    def function(self, values: Array, name: str = "f") -> fem.Function:
        function = self.local_function(np.r_[values, np.zeros(self.local - self.owned)], name)
        function.x.scatter_forward()
        return function

    def local_function(self, local: Array, name: str) -> fem.Function:
        """Does not communicate."""
        # Copies share one halo exchange; each new Function would take two more communicators.
        function = self.template.copy()
        function.name = name
        function.x.array[:] = local
        return function

    def with_ghosts(self, values: Array) -> Array:
        return self.function(values).x.array

    def summed(self, local: Array) -> Array:
        """Add what the ranks hold for each."""
        vector = self.template.x
        vector.array[:] = local
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.owned].copy()

    def largest(self, local: Array) -> Array:
        """The largest of what the ranks hold for each."""
        local, ghosts = local.copy(), self.global_numbers[self.owned :].astype(PETSc.IntType)
        vector = PETSc.Vec().createGhostWithArray(ghosts, local, (self.owned, None), comm=self.comm)
        vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        vector.destroy()
        return local[: self.owned]

    def functionals(self, local: sparse.sparray) -> Functionals:
        """Add what the ranks hold of a matrix with a column for each local one."""
        entries, ghost_owners = local.tocoo(), np.repeat(self.index_map.owners, self.block_size)
        owners = np.r_[np.full(self.owned, self.comm.rank), ghost_owners]
        route = Exchange(self.comm, owners[entries.col])
        rows, values = route.send(entries.row.astype(np.int64)), route.send(entries.data)
        first = self.block_size * self.index_map.local_range[0]
        columns = route.send(self.global_numbers[entries.col]) - first
        shape = entries.shape[0], self.owned
        return Functionals(self.comm, sparse.csr_array((values, (rows, columns)), shape=shape))


def unrolled(blocks: Indices, size: int) -> Indices:
    """The entries of these blocks, along the last axis."""
    if size == 1:
        return blocks
    entries = np.add(size * blocks[..., None], np.arange(size, dtype=blocks.dtype))
    return entries.reshape(*blocks.shape[:-1], size * blocks.shape[-1])
