"""What the interior-point method asks of a program's linear part, and two ways to supply it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse

from dualsparse._parallel import Array, Indices, Mask

type Solve = Callable[[Array, Array], tuple[Array, Array]]

_BLOCK = 32  # columns of a QR panel; LAPACK's usual
_PIVOT_THRESHOLD = 1e-4  # it leaves eleven digits; a higher one doubles the fill
_LEAST_PIVOT = 1e-11  # of its diagonal entry; five digits are left, and a refinement doubles them


class Model(Protocol):
    """Rows C x, and the Hessian H of a tracking term."""

    spanning: Mask  # the rows that `factorized` leaves out

    @property
    def spanning_rows(self) -> Array:
        """As columns."""

    def products(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """H x + Cᵀ multipliers, and C x."""

    def factorized(self, diagonal: Array, row_diagonal: Array) -> Solve:
        """For (H + diagonal) x + Cᵀm = a and C x − row_diagonal m = b, in the columns of arrays."""


class Dense:
    """H = GᵀG. It factorizes on the side of the rows or of the columns, whichever are fewer."""

    def __init__(self, G: Array, C: Array) -> None:
        self._K, self._tracked = np.concatenate([G, C]), len(G)
        self.spanning, self.spanning_rows = np.zeros(len(C), bool), np.zeros((G.shape[1], 0))

    def products(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        image, tracked = self._K @ x, self._tracked
        return np.concatenate([image[:tracked], multipliers]) @ self._K, image[tracked:]

    def restricted(self, kept: Mask, rows: Array) -> "Dense":
        """To these entries of x, and with further rows on them."""
        K = self._K[:, kept]
        return Dense(K[: self._tracked], np.concatenate([K[self._tracked :], rows]))

    @property
    def C(self) -> Array:
        return self._K[self._tracked :]

    def factorized(self, diagonal: Array, row_diagonal: Array) -> Solve:
        K, tracked = self._K, self._tracked
        is_wide = len(K) < diagonal.size
        root = np.sqrt(diagonal if is_wide else row_diagonal)[:, None]
        if is_wide:
            fit = _least_squares(np.r_[np.ones(tracked), row_diagonal], K.T / root)
        else:
            fit = _least_squares(diagonal, self.C / root, K[:tracked], self.H)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            if is_wide:
                m, residual = fit(np.vstack([np.zeros((tracked, b.shape[1])), -b]), a / root)
                return -residual / root, m[tracked:]
            x, residual = fit(a, b / root)
            return x, residual / root

        return solve

    @cached_property
    def H(self) -> Array:
        return self._K[: self._tracked].T @ self._K[: self._tracked]


class Sparse:
    """A z = B x, with H from zᵀ Mo z, and the rows C x = on_states z + on_controls x."""

    def __init__(self, A: Any, B: Any, Mo: Any, on_states: Any, on_controls: Any) -> None:
        Cz, Cx = sparse.csr_array(on_states), sparse.csr_array(on_controls)
        self._parts, self._state = (A, B, Mo, Cz, Cx), _lu(A)
        self.spanning = (np.diff(Cz.indptr) > 1) | (np.diff(Cx.indptr) > 0)
        on_z, on_x = (C[np.flatnonzero(self.spanning)].toarray().T for C in (Cz, Cx))
        self.spanning_rows = B.T @ self._state.solve(on_z, "T") + on_x

    def products(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        _, B, Mo, Cz, Cx = self._parts
        z = self._state.solve(B @ x)
        adjoint = self._state.solve(Mo @ z + multipliers @ Cz, "T")
        return adjoint @ B + multipliers @ Cx, Cz @ z + Cx @ x

    def factorized(self, diagonal: Array, row_diagonal: Array) -> Solve:
        _, B, _, Cz, _ = self._parts
        weights, (unknowns, size) = (~self.spanning / row_diagonal)[:, None], B.shape
        order, back, constant = self._ordered
        # These rows have one entry each. To eliminate x too would swamp A at a small diagonal.
        rows, columns = np.r_[back[:size], back[size + unknowns :]], back[: size + unknowns]
        varying = np.r_[diagonal, weights[:, 0] @ Cz.power(2)]
        whole = constant + sparse.csr_array((varying, (rows, columns)), constant.shape)
        scale = 1 / np.maximum.reduceat(np.abs(whole.data), whole.indptr[:-1])
        whole.data *= scale.repeat(np.diff(whole.indptr))
        factors = _lu(whole, "NATURAL")

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            loads = np.vstack([a, np.zeros((unknowns, a.shape[1])), Cz.T @ (weights * b)])
            solved = factors.solve(scale[:, None] * loads[order])[back]
            return solved[:size], weights * (Cz @ solved[size : size + unknowns] - b)

        return solve

    @cached_property
    def _ordered(self) -> tuple[Indices, Indices, Any]:
        """The order of elimination, its inverse, and the matrix's constant part in that order.

        A node's state and adjoint go together. An x follows its nodes, which give it a pivot.
        """
        A, B, Mo, *_ = self._parts
        graph = abs(A) + abs(Mo)
        nodes = _lu(graph + sparse.diags_array(graph.sum(axis=1))).perm_c
        last = ((B != 0).T.multiply(nodes)).max(axis=1).toarray().ravel()
        order = np.argsort(np.r_[last + 0.5, nodes, nodes], kind="stable")
        whole = sparse.block_array([[None, None, -B.T], [-B, A, None], [None, Mo, A.T]])
        return order, np.argsort(order), sparse.csr_array(whole)[order][:, order].sorted_indices()


def _lu(matrix: Any, ordering: str = "MMD_AT_PLUS_A") -> Any:
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    return splu(
        sparse.csc_array(matrix), ordering, _PIVOT_THRESHOLD, options={"SymmetricMode": True}
    )


def _least_squares(
    diagonal: Array, rows: Array, G: Array | None = None, H: Array | float = 0.0
) -> Solve:
    """Gives the minimum of ½ xᵀ(diagonal + GᵀG) x − a·x + ½ ‖rows x − c‖², and rows x − c.

    By Cholesky, or by QR if that cancels too much of a pivot. Then rowsᵀc would cancel too.
    """
    lapack, size = linalg.lapack, diagonal.size
    if not size:
        return lambda a, c: (a, -c)
    square = rows.T @ rows + H + np.diag(diagonal)
    least = _LEAST_PIVOT * square.diagonal()
    R, has_failed = lapack.dpotrf(square.T, overwrite_a=True)
    if not (has_failed or (R.diagonal() ** 2 < least).any()):
        return lambda a, c: (x := lapack.dpotrs(R, a + rows.T @ c)[0], rows @ x - c)
    stacked = rows if G is None else np.vstack([rows, G])
    R, V, T, _ = lapack.dtpqrt(0, min(_BLOCK, size), np.diag(np.sqrt(diagonal)), stacked)

    def solve(a: Array, c: Array) -> tuple[Array, Array]:
        below = np.pad(c, ((0, len(stacked) - len(c)), (0, 0)))
        projected = lapack.dtpmqrt(0, V, T, np.zeros_like(a), below, trans="T")[0]
        x = lapack.dtrtrs(R, projected + lapack.dtrtrs(R, a, trans=1)[0])[0]
        return x, rows @ x - c

    return solve


def triangle(top: Array, rows: Array) -> Array:
    """The R of the QR factorization of a triangular `top` over these rows. It overwrites both."""
    if not rows.size:
        return top
    return linalg.lapack.dtpqrt(0, min(_BLOCK, len(top)), top, rows, True, True)[0]
