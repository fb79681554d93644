"""The coupled system on the nodes around a penalised zone, solved exactly."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dualsparse._discrete.system import Operators
from dualsparse._parallel import Array, Indices, Mask

_LAYERS = 8  # around the zone, at whose edge a cycle weakens as the penalty grows
# Where a coupling has this share of the diagonal, as along a laminate, the patch must be longer.
_STRONG, _STRONG_LAYERS = 0.4, 40
_MOST_NODES = 20_000  # on a rank


def nodes_around(ops: Operators, zone: Mask) -> Indices | None:
    """The zone and some layers around it, or None if factorizing there would not pay."""
    if ops.A.dimension != 2:
        return None
    for _ in range(_LAYERS):
        zone = zone | (ops.A @ zone.astype(float) != 0)
    for _ in range(_STRONG_LAYERS):
        zone = zone | (np.abs(ops.A @ zone.astype(float)) > _STRONG * ops.A.diagonal)
    nodes = np.flatnonzero(zone)
    return nodes if ops.comm.allreduce(nodes.size, op=MPI.MAX) <= _MOST_NODES else None


class Patch:
    """Each rank solves on its own nodes of it. Mo and H are given by their diagonals."""

    def __init__(self, ops: Operators, nodes: Indices, Mo: Array, H: Array, alpha: float) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        self._nodes, self._scale = nodes, math.sqrt(alpha)
        with ops.A.assembled() as (whole, _):
            A = _own_block(whole, nodes)
        observed = sparse.diags_array(Mo[nodes] / self._scale)
        controlled = sparse.diags_array(H[nodes] * self._scale)
        matrix = sparse.block_array([[A, -controlled], [observed, A.T]], format="csc")
        try:
            self._factors = splu(matrix) if nodes.size else None
        except RuntimeError:  # a part of an indefinite operator can be singular
            self._factors = None

    def add_solution(self, defects: tuple[Array, Array], dy: Array, dp: Array) -> None:
        if self._factors is not None:
            nodes, (adjoint_defect, state_defect) = self._nodes, defects
            x = self._factors.solve(np.r_[state_defect[nodes], adjoint_defect[nodes] / self._scale])
            dy[nodes] += x[: nodes.size]
            dp[nodes] += x[nodes.size :] * self._scale


def _own_block(matrix: PETSc.Mat, nodes: Indices) -> sparse.csr_array:
    first = matrix.getOwnershipRange()[0]
    chosen = PETSc.IS().createGeneral((first + nodes).astype(PETSc.IntType), PETSc.COMM_SELF)
    (block,) = matrix.createSubMatrices([chosen])
    starts, columns, values = block.getValuesCSR()
    block.destroy()
    chosen.destroy()
    return sparse.csr_array((values, columns, starts), shape=(nodes.size, nodes.size))
