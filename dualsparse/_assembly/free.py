"""The unknowns that the methods see: those that no Dirichlet condition fixes, in like units."""

from dataclasses import dataclass
from typing import Self

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dualsparse._assembly.dofs import unrolled
from dualsparse._assembly.state_space import StateSpace
from dualsparse._discrete.functionals import Functionals
from dualsparse._discrete.shifts import MatrixShift, Shift
from dualsparse._discrete.state import Structure
from dualsparse._parallel import Array, Indices, Mask, global_sum
from dualsparse._petsc.blocks import from_rows
from dualsparse._petsc.matrix import Matrix, absolute, product, rescale, submatrix


@dataclass(frozen=True, eq=False)
class Free:
    """An entry of a vector, times its scale, is the value of its unknown.

    The scales put the variables of a mixed space on one footing, so that one norm measures the
    error of kelvins and of micrometres. A fixed component of a vector whose others are free stays
    here with a scale of zero, as multigrid needs whole vectors.
    """

    space: StateSpace
    indices: Indices  # among the owned unknowns
    scales: Array | None = None  # if not all one

    @classmethod
    def of(cls, space: StateSpace, fixed: Mask, A: Matrix, added: Array | float) -> Self:
        """For the operator A on all unknowns, with this added to its diagonal."""
        if space.is_mixed:
            return cls(space, np.flatnonzero(~fixed), _scales(space, fixed, A, added)[~fixed])
        size = space.block_size
        indices = unrolled(np.flatnonzero(~fixed.reshape(-1, size).all(axis=1)), size)
        is_partial = size > 1 and global_sum(space.comm, fixed[indices].sum())[0]
        return cls(space, indices, (~fixed[indices]).astype(float) if is_partial else None)

    @property
    def size(self) -> int:
        return self.indices.size

    @property
    def fixed(self) -> Mask:
        """Among the owned unknowns."""
        return self.spread(np.ones(self.size)) == 0

    def values(self, values: Array) -> Array:
        """The vector of a state on the owned unknowns."""
        own = values[self.indices]
        if self.scales is None:
            return own
        return np.divide(own, self.scales, out=np.zeros(self.size), where=self.scales > 0)

    def loads(self, loads: Array) -> Array:
        """The vector of a load on the owned unknowns."""
        return loads[self.indices] if self.scales is None else loads[self.indices] * self.scales

    def spread(self, vector: Array, out: Array | None = None) -> Array:
        """The reverse of `values`. It is zero on the fixed unknowns."""
        out = np.zeros(self.space.owned) if out is None else out
        out[self.indices] = vector if self.scales is None else vector * self.scales
        return out

    def diagonal(self, diagonal: Array) -> Array:
        return self.loads(diagonal) * (1.0 if self.scales is None else self.scales)

    def matrix(self, full: Matrix) -> Matrix:
        part = submatrix(full.petsc, self.indices, self.indices, self.space.block_size)
        if self.scales is not None:
            rescale(part, self.scales, self.scales)
        return Matrix(part)

    def operator(self, full: Matrix, added: Shift | None) -> Matrix:
        """As `matrix`, with `added` on the free unknowns, and regular where a scale is zero."""
        A = self.matrix(full)
        if isinstance(added, MatrixShift):
            A.petsc.axpy(added.factor, added.matrix.petsc, PETSc.Mat.Structure.DIFFERENT)
        elif added is not None:
            A.add_to_diagonal(added)
        if self.scales is not None:
            A.add_to_diagonal(A.pivots() * (self.scales == 0))
        return A

    def shift(self, full: Shift) -> Shift:
        if isinstance(full, MatrixShift):
            return MatrixShift(self.matrix(full.matrix), self.diagonal(full.lumped))
        return self.diagonal(full)

    def functionals(self, full: Functionals) -> Functionals:
        part = full.restricted(self.indices)
        if self.scales is None:
            return part
        return Functionals(part.comm, sparse.csr_array(part.local.multiply(self.scales)))

    def shares(self, full: Functionals) -> Array:
        """How much of each lies on the free unknowns."""
        sizes = Functionals(full.comm, abs(full.local))
        whole, left = (sizes @ np.c_[np.ones(self.space.owned), ~self.fixed]).T
        with np.errstate(invalid="ignore"):
            return left / np.where(whole, whole, 1.0)

    def structure(self) -> Structure:
        space = self.space
        if space.is_mixed:
            return Structure(is_mixed=True)
        return Structure(
            from_degree_one=self._from_degree_one if space.degree > 1 else None,
            rigid_modes=self.rigid_modes if space.block_size > 1 else None,
        )

    def rigid_modes(self) -> Array:
        return np.array([self.values(mode) for mode in self.space.rigid_modes()])

    def _from_degree_one(self) -> tuple[PETSc.Mat, Indices]:
        space, nodes, size = self.space, self.space.nodes, self.space.block_size
        blend = space.from_nodes[self.indices[::size]]
        at_vertices = np.flatnonzero(np.diff(blend.indptr) == 1)
        vertices = blend.indices[blend.indptr[at_vertices]]
        first = sum(space.comm.allgather(vertices.size)[: space.comm.rank])
        numbers = np.full(nodes.owned, -1.0)
        numbers[vertices] = first + np.arange(vertices.size)
        entries = blend.tocoo()
        columns = nodes.with_ghosts(numbers).astype(np.int64)[entries.col]
        kept = columns >= 0
        places = unrolled(entries.row[kept], size), unrolled(columns[kept], size)
        shape = self.size, size * space.comm.allreduce(vertices.size)
        rows = sparse.csr_array((np.repeat(entries.data[kept], size), places), shape)
        return from_rows(space.comm, rows, size * vertices.size, size), unrolled(at_vertices, size)


def _scales(space: StateSpace, fixed: Mask, A: Matrix, added: Array | float) -> Array:
    """For each variable, the power of two that brings its diagonal near one. Where that is zero,
    as for a pressure, its couplings to the other variables are brought there."""
    scales = np.zeros(space.owned)

    def fill(sizes: Array, power: float) -> None:
        for variable in space.variables:
            own = (space.indicator(variable) > 0) & ~fixed & (scales == 0)
            total, count = global_sum(space.comm, sizes[own].sum(), own.sum())
            if total:
                scales[own] = 2.0 ** round(-power * np.log2(total / count))

    fill(np.abs(A.diagonal() + added), 0.5)
    if global_sum(space.comm, np.sum((scales == 0) & ~fixed))[0]:
        sizes = absolute(A.petsc)
        fill(product(sizes, scales), 1.0)
        sizes.destroy()
    return np.where(scales > 0, scales, 1.0)
