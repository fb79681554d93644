"""Detection of operators that leave the state undetermined up to a constant."""

import numpy as np

from dualsparse._assembly.components import component_labels
from dualsparse._assembly.nodes import Nodes
from dualsparse._errors import InputError
from dualsparse._parallel import Indices, Mask, global_sum
from dualsparse._petsc.matrix import Matrix

_ADVICE = "Add a Dirichlet condition to bcs, or a reaction or Robin term to the operator"


def require_regular(nodes: Nodes, A: Matrix, At: Matrix) -> None:
    """Refuse an operator with an empty row, or that maps the constants to zero."""
    counts = [_anchored(matrix).sum() for matrix in (A, At)]
    empty, *anchors = global_sum(nodes.comm, (A.diagonal() == 0).sum(), *counts)
    if empty:
        raise InputError(
            f"operator is singular: it vanishes at {empty:.0f} nodes. Does it cover every cell?"
        )
    if not all(anchors):
        raise InputError(
            f"operator is singular: it fixes the state only up to a constant. {_ADVICE}"
        )


def require_anchored_parts(nodes: Nodes, free: Indices, A: Matrix) -> None:
    """Refuse a mesh with a detached part on which the operator is singular.

    This costs as much as an assembly, so it serves to explain a solve that has failed.
    """
    is_free = np.zeros(nodes.owned)
    is_free[free] = 1
    labels = component_labels(nodes, nodes.V.dofmap.list, is_free)[free]
    anchored = np.concatenate(nodes.comm.allgather(np.unique(labels[_anchored(A)])))
    floating = nodes.coordinates[free[~np.isin(labels, anchored)]][:1].tolist()
    if places := nodes.comm.allreduce(floating):
        raise InputError(
            f"operator is singular on a detached part of the mesh, around {tuple(places[0])}. "
            f"{_ADVICE}, or merge the nodes where parts should touch"
        )


def _anchored(A: Matrix) -> Mask:
    """The rows whose sum is more than rounding error."""
    diagonal = np.abs(A.diagonal())
    return np.abs(A @ np.ones_like(diagonal)) > 1e-14 * diagonal
