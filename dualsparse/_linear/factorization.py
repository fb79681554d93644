"""The coupled system, assembled and factorized."""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.system import Operators
from dualsparse._linear.direct import with_package
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.ksp import Solver
from dualsparse._petsc.matrix import diagonal_matrix, local_matrix
from dualsparse._petsc.options import Options, factorization_package
from dualsparse._profiling import event


class Factorization:
    """LU of [[A, −H], [Mo, Aᵀ]] for (y, p/√α), with H bordered where it is dense.

    In this order and scale the diagonal dominates, and the pivots need no search.
    """

    def __init__(self, ops: Operators, curvature: Curvature, alpha: float, user: Options) -> None:
        self._scale, self.is_exact = np.sqrt(alpha), ops.Mo.is_sparse
        self.contracts = self.is_exact
        self._matrix = _assemble(ops, curvature, self._scale)
        options = {"ksp_type": "preonly", "pc_type": "lu", "mat_mumps_icntl_14": 100}
        if ops.A.dimension == 2:
            options["mat_mumps_icntl_7"] = 2  # AMF: far cheaper to find, and as good on a plane
        options = with_package(options | user, factorization_package(), ops.comm.size)
        self._solver = Solver("the coupled system", options, self._matrix, prefix="coupled_")

    def __call__(self, adjoint_defect: Array, state_defect: Array) -> tuple[Array, Array]:
        n = state_defect.size
        b = np.zeros(self._matrix.getLocalSize()[0])
        b[:n], b[n : 2 * n] = state_defect, adjoint_defect / self._scale
        x = self._solver.solve(b)
        return x[:n], x[n : 2 * n] * self._scale

    def destroy(self) -> None:
        self._solver.destroy()
        self._matrix.destroy()


@event("LinearSetUp")
def _assemble(ops: Operators, curvature: Curvature, scale: float) -> PETSc.Mat:
    bordered = curvature.bordered()
    comm, controls = ops.comm, ops.M.W.size
    sizes = global_sum(comm, *(kept.sum() for kept in bordered.sets))
    present = [i for i, size in enumerate(sizes) if size]
    with ExitStack() as stack:

        def temporary(matrix: PETSc.Mat) -> PETSc.Mat:
            stack.callback(matrix.destroy)
            return matrix

        def embedding(i: int) -> PETSc.Mat:
            if i == 0:
                return stack.enter_context(ops.E.assembled())
            rows = np.flatnonzero(bordered.sets[i])
            shape, columns = (controls, rows.size), np.arange(rows.size)
            return temporary(local_matrix(comm, shape, rows, columns, np.ones(rows.size)))

        embeddings = {i: embedding(i) for i in present}

        def block(i: int, j: int) -> PETSc.Mat | None:
            """Of −H/√α. No block of a `Bordered` has both a sign and a diagonal."""
            if sign := bordered.signs[i][j]:
                inner = bordered.matrix
            elif i == j and (diagonal := bordered.diagonals[i]) is not None:
                sign, inner = 1, temporary(diagonal_matrix(comm, diagonal))
            else:
                return None
            assert inner is not None
            right = temporary(inner.matMult(embeddings[j]))
            product = temporary(embeddings[i].transposeMatMult(right))
            product.scale(-sign / scale)
            return product

        A, At = stack.enter_context(ops.A.assembled())
        observed = temporary(stack.enter_context(ops.Mo.assembled()).copy())
        observed.scale(1 / scale)
        rows = [[None, *(block(i, j) for j in present)] for i in present]
        rows[0][0] = A
        rows.insert(1, [observed, At, *[None] * (len(present) - 1)])
        return temporary(PETSc.Mat().createNest(rows, comm=comm)).convert("aij", PETSc.Mat())
