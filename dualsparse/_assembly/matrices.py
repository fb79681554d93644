"""Assembly of forms into PETSc matrices over all owned unknowns."""

from petsc4py import PETSc

import numpy as np
import ufl
from scipy import sparse

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.forms import AnyForm, assemble_matrix, empty_matrix
from dualsparse._assembly.measures import by_set_of_tags
from dualsparse._parallel import require
from dualsparse._petsc.blocks import from_rows
from dualsparse._petsc.matrix import Matrix

_ROUNDING = 1e-14  # entries below this share of their row's diagonal are not stored


class Assembler:
    """Assembles bilinear forms in one sparsity pattern, the dearest part of assembly."""

    def __init__(self, dofs: Dofs, operator: ufl.Form) -> None:
        self._dofs, size = dofs, dofs.block_size
        y, v = ufl.TrialFunction(dofs.V), ufl.TestFunction(dofs.V)
        self._is_scalar = not y.ufl_shape
        between_cells = ufl.Form(operator.integrals_by_type("interior_facet"))
        if len(by_set_of_tags(between_cells)) > 1:
            between_cells = ufl.inner(y("+"), v("-")) * ufl.dS
        self._csr = empty_matrix(dofs, times(y, v) * ufl.dx + between_cells, "operator")
        self._starts = self._csr.indptr[: dofs.owned // size + 1]
        columns = self._csr.indices[: self._starts[-1]]
        self._lengths = np.diff(self._starts)
        rows = np.repeat(np.arange(dofs.owned // size, dtype=np.int32), self._lengths)
        self._diagonal = np.flatnonzero(rows == columns)
        column_map = self._csr.index_map(1)
        numbers = np.r_[np.arange(*column_map.local_range), column_map.ghosts]
        self._columns = numbers.astype(PETSc.IntType)[columns]

    def matrix(self, form: AnyForm, name: str) -> Matrix:
        dofs, size = self._dofs, self._dofs.block_size
        assemble_matrix(dofs, self._csr, form, name)
        values = self._csr.data[: size**2 * self._starts[-1]]
        require(dofs.comm, np.isfinite(values).all(), f"{name} contains NaN or infinity")
        if self._is_scalar:
            # Half the entries of a Laplacian on right-angled cells are zeros, and cost as much.
            negligible = np.repeat(_ROUNDING * np.abs(values[self._diagonal]), self._lengths)
            kept = np.abs(values) > negligible
        else:  # components may have different units, and then no entry is small beside another
            values = values.reshape(-1, size, size)
            kept = values.any(axis=(1, 2))
        kept[self._diagonal] = True
        entries = np.flatnonzero(kept)
        starts = np.searchsorted(entries, self._starts).astype(PETSc.IntType)
        csr = starts, self._columns[entries], values[entries].ravel()
        if size > 1:
            blocks = csr[2].reshape(-1, size, size), csr[1], starts
            rows = sparse.bsr_array(blocks, (dofs.owned, dofs.count)).tocsr()
            return Matrix(from_rows(dofs.comm, rows, dofs.owned, size))
        sizes = ((dofs.owned, None),) * 2
        return Matrix(PETSc.Mat().createAIJ(sizes, csr=csr, comm=dofs.comm))


def times(first: ufl.core.expr.Expr, second: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.inner(first, second) if second.ufl_shape else first * second
