"""Small systems that all ranks have.

Processors round LAPACK's sums differently, and ranks that then branch differently wait for each
other for ever. So rank 0 alone solves, and tells the others.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from dualsparse._parallel import Array, all_or_none

type Solve = Callable[[Array], Array]


def cholesky(comm: MPI.Comm, matrix: Array) -> Solve:
    """Raises `LinAlgError` on every rank unless the matrix is positive definite."""

    def factorize() -> Solve:
        factors = linalg.cho_factor(matrix, check_finite=False)
        return partial(linalg.cho_solve, factors, check_finite=False)

    return _on_root(comm, factorize)


def sparse_lu(comm: MPI.Comm, matrix: sparse.sparray) -> Solve:
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    return _on_root(comm, lambda: splu(sparse.csc_array(matrix)).solve)


def _on_root(comm: MPI.Comm, factorize: Callable[[], Solve]) -> Solve:
    with all_or_none(comm):
        solve = factorize() if comm.rank == 0 else None

    def solved(b: Array) -> Array:
        x = solve(b) if solve else np.empty_like(b)
        comm.Bcast(x)
        return x

    return solved
