"""One matrix from many blocks. Unlike a nested matrix, it has no cost for the absent ones."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse


class Block(NamedTuple):
    row: int
    column: int
    matrix: PETSc.Mat
    factor: float


def block_matrix(
    comm: MPI.Comm, heights: Sequence[int], widths: Sequence[int], blocks: Sequence[Block]
) -> PETSc.Mat:
    """The sum of the blocks. A rank has its rows of each block in turn, and so its columns."""
    first_rows = np.cumsum([0, *heights])
    all_widths = np.array(comm.allgather(widths))
    first_columns = (np.cumsum(all_widths) - all_widths.ravel()).reshape(all_widths.shape)
    rows, columns, values = [], [], []
    for block in blocks:
        starts, indices, entries = block.matrix.getValuesCSR()
        ranges = block.matrix.getOwnershipRangesColumn()
        owners = np.searchsorted(ranges, indices, side="right") - 1
        rows.append(first_rows[block.row] + np.repeat(np.arange(starts.size - 1), np.diff(starts)))
        columns.append(first_columns[owners, block.column] + indices - ranges[owners])
        values.append(block.factor * entries)
    places = np.concatenate(rows), np.concatenate(columns)
    shape = first_rows[-1], all_widths.sum()
    return from_rows(comm, sparse.csr_array((np.concatenate(values), places), shape), sum(widths))


def from_rows(
    comm: MPI.Comm, rows: sparse.csr_array, owned_columns: int, block: int = 1
) -> PETSc.Mat:
    """From this rank's rows, with the columns numbered over all ranks."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (owned_columns, None)
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr, comm=comm)
