"""Whether a series fits in memory and in PETSc's indices, known before any of it is made."""

from petsc4py import PETSc

import numpy as np

from dualsparse._assembly.dofs import Dofs
from dualsparse._memory import machine_memory, machine_sum
from dualsparse._parallel import require

# For each node and step.
_BYTES = 600
_SPARE_BYTES = 160  # the share of that for Krylov vectors, or for a basis
_SPARE_AT_ANY_SIZE = 100e6
_MATRIX_BYTES = 1900  # for two linearizations with their multigrid, at degree 1


def spare_bytes(dofs: Dofs, count: int) -> float:
    return max(_SPARE_BYTES * count * dofs.count, _SPARE_AT_ANY_SIZE)


def require_room(dofs: Dofs, count: int, kind: str, has_own_matrices: bool = False) -> None:
    size, each = dofs.count, _BYTES + _MATRIX_BYTES * has_own_matrices
    # Both at once, or the user would find more machines only to be refused again.
    lacks = _lack_of_memory(dofs, count, kind, each), _lack_of_indices(size, count, kind)
    reasons = ". They also ".join(filter(None, lacks))
    require(dofs.comm, not reasons, f"{count:,} {kind}s on {size:,} nodes {reasons}")


def _lack_of_memory(dofs: Dofs, count: int, kind: str, each: int) -> str | None:
    needed, available = each * count * machine_sum(dofs.comm, dofs.owned), machine_memory()
    if needed <= available:
        return None
    return (
        f"need about {needed / 1e9:,.1f} GB of memory on a machine where this job may use "
        f"{available / 1e9:,.1f} GB, at {each} bytes for each node and {kind}. Take fewer "
        f"{kind}s or a coarser mesh, or run with more memory or on more machines"
    )


def _lack_of_indices(size: int, count: int, kind: str) -> str | None:
    """One vector holds the state and the adjoint of all steps."""
    index, per_step = np.iinfo(PETSc.IntType), 2 * size
    if count * per_step <= index.max:
        return None
    return (
        f"make {count * per_step:,} unknowns, two for each node and {kind}, and this PETSc's "
        f"{index.bits}-bit indices end at {index.max:,} on any number of ranks. Take at most "
        f"{index.max // per_step:,} {kind}s or a coarser mesh, or use a PETSc configured with "
        "--with-64-bit-indices"
    )
