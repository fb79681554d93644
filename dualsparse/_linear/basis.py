"""The modes that get through from the controls to what is observed, kept as they are found."""

import math

from mpi4py import MPI

import numpy as np

from dualsparse._discrete.observation import support
from dualsparse._discrete.system import Operators
from dualsparse._linear.rough import RoughSolves
from dualsparse._linear.sizes import Sizes
from dualsparse._parallel import Array, global_sum, on_root

_MOST_VECTORS = 400  # beyond this, the small problems are no longer small
NEW = 0.3  # the share of a vector that must lie outside the basis for it to be added
_ROUNDING = 1e-7  # of a norm that comes from a square
_LEAST_SEEN = 1e-6  # of a row, where Mo sees only slopes; its norm then has four correct digits


class Basis:
    """Rows of R, orthonormal in Mo, and their adjoints P = E A⁻ᵀ Mo R.

    R is stored on the observed nodes alone, and P on the controls. Neither depends on the target
    or the cost. Each row of P errs by no more than `error`.
    """

    def __init__(self, ops: Operators, sizes: Sizes, solves: RoughSolves, gain: float) -> None:
        self._ops, self._solves, self.comm = ops, solves, ops.comm
        self.observed = np.flatnonzero(support(ops.Mo))
        # The rest of each adjoint serves only as a guess, so single precision will do for it.
        self._unknowns = ops.A.volumes.size
        self._uncontrolled = np.flatnonzero(ops.E.is_pointwise * ops.E.lumped(ops.M.W) == 0)
        self._unit = math.sqrt(gain / sizes.actuated) or 1.0
        lengths = self.observed.size, ops.M.W.size, self._uncontrolled.size
        observed, controls, rest = global_sum(ops.comm, *lengths)
        self._is_singular = ops.Mo.rank < observed
        self.row_bytes = 8 * (observed + controls) + 4 * rest
        self.capacity = int(min(sizes.budget / self.row_bytes, _MOST_VECTORS))
        # Pages of memory are taken only as rows are written.
        self._R = np.empty((self.capacity, self.observed.size))
        self._P = np.empty((self.capacity, ops.M.W.size))
        self._rest = np.empty((self.capacity, self._uncontrolled.size), np.float32)
        self.size, self.error = 0, 0.0

    @property
    def R(self) -> Array:
        return self._R[: self.size]

    @property
    def P(self) -> Array:
        return self._P[: self.size]

    def summed(self, local: Array) -> Array:
        self._ops.comm.Allreduce(MPI.IN_PLACE, local, op=MPI.SUM)
        return local

    def coordinates(self, load: Array) -> Array:
        """R times a load, such as Mo y."""
        return self.summed(self.R @ load[self.observed])

    def adjoint(self, c: Array) -> Array:
        """A⁻ᵀ Mo times the combination c of the first rows of R, on all nodes."""
        E = self._ops.E
        p = E.lift(c @ self._P[: c.size]) if E.is_pointwise else np.zeros(self._unknowns)
        if scale := np.abs(c).max(initial=0):
            rest = (c / scale).astype(np.float32) @ self._rest[: c.size]
            p[self._uncontrolled] = rest.astype(float) * (scale * self._unit)
        return p

    def require(self, error: float) -> None:
        """Make P at least this accurate."""
        if self.error > error:
            # A falling α should not ask again at once; an adopted row is as good as a new one.
            self.error = error / (3 if self.error == math.inf else 10)
            for index in range(self.size):
                self._solve_row(index, self.error, self.adjoint(np.eye(index + 1)[index]))

    def adopt(self, other: "Basis") -> None:
        """Take over the rows of one for another A. Its P are only guesses until `require`."""
        vars(self).update({name: vars(other)[name] for name in ("_R", "_P", "_rest", "_unit")})
        self.size, self.error, other.size = other.size, math.inf, 0

    def add(self, y: Array, error: float, least_share: float = NEW) -> bool:
        """Add the part of a state that the rows lack, unless it is small. There must be room."""
        new = np.zeros_like(y)
        new[self.observed] = y[self.observed]
        load, share = self._orthogonalise(new)
        if share <= least_share:
            return False
        if self._is_singular:
            # What sensors cannot see would grow from row to row. This leaves only what they see.
            new[self.observed] = load[self.observed] / self._ops.Mo.lumped[self.observed]
            if self._orthogonalise(new)[1] <= _ROUNDING:
                return False
        load, _ = self._orthogonalise(new)  # one pass leaves too much after cancellation
        norm = self._norm(new, load)
        if norm <= _LEAST_SEEN * self._norm(new, self._ops.Mo.lumped * new):
            return False
        self._R[self.size] = new[self.observed] / norm
        self._solve_row(self.size, error)
        self.size, self.error = self.size + 1, max(self.error, error)
        return True

    def complete(self, error: float) -> None:
        """Span all that is observed. It takes one adjoint solve a row, and no state solve."""
        random = np.random.default_rng(self._ops.comm.rank)
        while self.size < min(self._ops.Mo.rank, self.capacity):
            if not self.add(random.normal(size=self._unknowns), error, 1e-3):
                return

    def restore(self, rows: Array, error: float) -> None:
        """Take these rows of R, and solve for their adjoints, unless it has them already."""
        rows = rows[: self.capacity]
        if global_sum(self._ops.comm, len(rows) != self.size or (rows != self.R).any())[0]:
            self._R[: len(rows)], self.size, self.error = rows, len(rows), error
            for index in range(self.size):
                self._solve_row(index, error)

    def compress(self, weights: Array) -> None:
        """Keep the half that acts most on the controls, with these weights on them."""
        gram = self.summed(np.array([self.P @ (weights * row) for row in self.P]))
        strongest = on_root(self.comm, lambda: np.linalg.eigh(gram)[1])
        strongest = strongest[:, self.size // 2 :].T
        for rows in (self.R, self.P, self._rest[: self.size]):
            for start in range(0, rows.shape[1], 10_000):  # in place, to stay within the memory
                part = rows[:, start : start + 10_000]
                part[: len(strongest)] = strongest @ part
        self.size = len(strongest)

    def _orthogonalise(self, y: Array) -> tuple[Array, float]:
        """In place. Returns Mo y, and the share of the norm that is left."""
        load = self._ops.Mo @ y
        before = self._norm(y, load)
        y[self.observed] -= self.coordinates(load) @ self.R
        load = self._ops.Mo @ y
        return load, self._norm(y, load) / before if before else 0.0

    def _solve_row(self, index: int, error: float, guess: Array | None = None) -> None:
        y = np.zeros(self._unknowns)
        y[self.observed] = self._R[index]
        load = self._ops.Mo @ y
        if guess is None:
            p = self._solves.adjoint(load, error)
        else:
            p = guess + self._solves.adjoint(load - self._ops.A.transposed_times(guess), error)
        self._P[index] = self._ops.E.restrict(p)
        self._rest[index] = p[self._uncontrolled] / self._unit

    def _norm(self, y: Array, load: Array) -> float:
        return math.sqrt(abs(global_sum(self._ops.comm, y @ load)[0]))
