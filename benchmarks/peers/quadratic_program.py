"""The problem as a sparse QP in x = (y/√α, u⁺, u⁻), for the general-purpose solvers."""

import numpy as np
from scipy import sparse

from dualsparse._discrete.system import System
from dualsparse._parallel import Array
from dualsparse._petsc.matrix import Matrix


class QuadraticProgram:
    """Minimise ½ xᵀ hessian x + linearᵀx with equations x = load and 0 ≤ parts x ≤ limits.

    The cost is divided by α and a node's volume, which puts the Hessian near the identity on every
    mesh. The equations have the unit of the control.
    """

    def __init__(self, system: System) -> None:
        ops, root = system.operators, np.sqrt(system.cost.alpha)
        volume, self._states, controls = ops.M.W.mean(), system.f.size, ops.M.W.size
        weights = np.tile(ops.M.W / volume, 2)
        blocks = [_to_scipy(ops.Mo.matrix) / volume, sparse.diags(weights)]
        self.hessian = sparse.triu(sparse.block_diag(blocks), format="csc")
        prices = weights * np.tile(system.cost.beta, 2) / system.cost.alpha
        self.linear = np.r_[-system.g / (root * volume), prices]

        entries = ops.M.W[ops.E.shared_control], (ops.E.shared_free, ops.E.shared_control)
        B = sparse.csr_matrix(entries, shape=(self._states, controls))
        self.equations = sparse.hstack([root * _to_scipy(ops.A.matrix), -B, B]) / volume
        self.load = system.f / volume
        self.parts = sparse.eye(2 * controls, self.linear.size, self._states)
        self.limits = np.r_[system.cost.upper, -system.cost.lower]

    def control(self, x: Array) -> Array:
        positive, negative = np.clip(x[self._states :], 0, self.limits).reshape(2, -1)
        return positive - negative


def _to_scipy(matrix: Matrix) -> sparse.csr_matrix:
    """Less the entries that are zero but for rounding, which would add fill."""
    result = sparse.csr_matrix(matrix.petsc.getValuesCSR()[::-1])
    result.data[abs(result.data) < 1e-12 * abs(result.data).max()] = 0
    result.eliminate_zeros()
    return result
