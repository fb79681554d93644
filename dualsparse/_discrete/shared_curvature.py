"""The curvature of shared sparsity: a diagonal, and a term of rank one at each site in use."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dualsparse._discrete.curvature import Bordered, Curvature
from dualsparse._discrete.mass import Mass
from dualsparse._parallel import Array, Indices, Mask
from dualsparse._petsc.blocks import from_rows


class SharedCurvature(Curvature):
    """A schedule grows freely with p, but turns only by the share 1/(1 + q) of that."""

    def __init__(
        self, M: Mass, following: Mask, steps: Array, u: Array, used: Indices, q: Array
    ) -> None:
        """`used` are the sites in use, and `q` is β/(α‖u‖) on them."""
        super().__init__(M, following)
        self._comm, self._steps, self._u, self._used = M.comm, steps, u, used
        self._shape, self._turning = (steps.size, u.size // steps.size), 1 / (1 + q)
        by_site = np.zeros(self._shape[1])
        by_site[used] = self._turning
        self.pattern = [u, by_site, following]
        self._matrix: PETSc.Mat | None = None

    def _in_use(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(self._shape)[:, self._used]

    def _spread(self, values: Array) -> Array:
        vector = np.zeros(self._shape)
        vector[:, self._used] = values
        return vector.ravel()

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """D and z, for the matrix D + z zᵀ of each site in use."""
        W, u, following = map(self._in_use, (self.W, self._u, self.following))
        share, moments = self._turning, W * u * following
        square = share * (moments * u).sum(axis=0) + (W * u**2 * ~following).sum(axis=0)
        weight = np.divide(share * (1 - share), square, where=square > 0, out=0 * square)
        return W * following * share, np.sqrt(weight) * moments

    @property
    def diagonal(self) -> Array:
        return self._spread(self._terms[0])

    def times(self, dp: Array, accuracy: float) -> Array:
        (D, z), dp = self._terms, self._in_use(dp)
        return self._spread(D * dp + z * np.einsum("ki,ki->i", z, dp))

    def root(self, P: Array) -> Array:
        D, z = self._terms
        P = P.reshape(len(P), *self._shape)[:, :, self._used]
        return np.hstack([P[:, D > 0] * np.sqrt(D[D > 0]), np.einsum("rki,ki->ri", P, z)])

    def sparse_root(self) -> sparse.sparray:
        entries, sites = self._in_use(np.arange(self.W.size)), np.indices(self._terms[1].shape)[1]
        places = entries.ravel(), sites.ravel()
        z = sparse.csr_array((self._terms[1].ravel(), places), (self.W.size, self._used.size))
        return sparse.hstack([super().sparse_root(), z])

    def bordered(self) -> Bordered:
        """The border has one unknown for each site in use, in the place of its first step."""
        size, used = self.W.size, self._used
        first = sum(self._comm.allgather(size)[: self._comm.rank])
        z = (self._terms[1] * np.sqrt(self.W[used])).ravel()
        entries = (self._shape[1] * np.arange(self._shape[0])[:, None] + used).ravel()
        border = np.tile(used, self._shape[0])
        rows, columns = np.r_[entries, border[used.size :]], np.r_[border, entries[used.size :]]
        arrow = np.r_[z, z[used.size :]], (rows, first + columns)
        self.destroy()
        self._matrix = from_rows(
            self._comm, sparse.csr_array(arrow, (size, first + size + 1)), size
        )
        is_border = np.zeros(size, dtype=bool)
        is_border[used] = True
        signs, diagonals = [[0, 1], [1, 0]], [self.diagonal, -self.W]
        return Bordered([self.all, is_border], signs, [*diagonals], self._matrix)

    def destroy(self) -> None:
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None
