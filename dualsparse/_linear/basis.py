"""The modes that get through from the controls to what is observed, kept as they are found."""

import math

from mpi4py import MPI

import numpy as np

from dualsparse._discrete.observation import support
from dualsparse._discrete.system import Operators
from dualsparse._linear.gram import Gram
from dualsparse._linear.rough import RoughSolves
from dualsparse._linear.sizes import Sizes
from dualsparse._parallel import Array, global_sum, on_root

_MOST_VECTORS = 400  # beyond this, the small problems are no longer small
NEW = 0.3  # the share of a vector that must lie outside the basis for it to be added
_INDEPENDENT = 1e-3  # the same for one that only fills the basis
_CANCELLED = 0.7  # if one pass of Gram–Schmidt leaves less of a vector, it needs a second
_EPSILON = float(np.finfo(float).eps)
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
        self.rank, self._is_singular = ops.Mo.rank, ops.Mo.rank < observed
        self.row_bytes = 8 * (observed + controls) + 4 * rest
        self.capacity = int(min(sizes.budget / self.row_bytes, _MOST_VECTORS))
        # Pages of memory are taken only as rows are written.
        self._R = np.empty((self.capacity, self.observed.size))
        self._P = np.empty((self.capacity, ops.M.W.size))
        self._rest = np.empty((self.capacity, self._uncontrolled.size), np.float32)
        self.size, self.error = 0, 0.0
        self._gram, self._state = Gram(), np.zeros(self._unknowns)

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

    def square_outside(self, y: Array, coordinates: Array) -> float:
        """The squared norm of what the rows lack of a state, which has these coordinates.

        A large part that Mo cannot see leaves only rounding in yᵀMo y, but not in the load Mo y.
        That gives a lower bound, as the lumped Mo is an upper one.
        """
        rest, lumped = y[self.observed] - coordinates @ self.R, self._ops.Mo.lumped[self.observed]
        load = self._load(rest)
        terms = rest @ load, rest @ (lumped * rest), load @ (load / lumped)
        square, size, least = global_sum(self.comm, *terms)
        return max(square - _EPSILON * size, least)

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
            self._solve_rows(0, self.error, has_guesses=True)

    def adopt(self, other: "Basis") -> None:
        """Take over the rows of one for another A. Its P are only guesses until `require`."""
        vars(self).update({name: vars(other)[name] for name in ("_R", "_P", "_rest", "_unit")})
        self.size, self.error, other.size = other.size, math.inf, 0
        self._gram.forget(0)

    def add(self, y: Array, error: float, least_share: float = NEW, products: int = 0) -> int:
        """Add the part of a state that the rows lack, unless it is small. There must be room.

        With it come its `products` with the first rows, which are smooth. They span its pieces, so
        that each zone of a wide part can be corrected on its own. Returns the number of new rows.
        """
        before = self.size
        if self._append(y[self.observed], least_share):
            pieces = self._R[before] * self._R[: min(products, self.capacity - self.size)]
            first = 0 if self._is_singular else self.size
            for _ in range(2 if first and len(pieces) else 0):
                pieces -= self.summed(np.array([*map(self._load, pieces)]) @ self.R.T) @ self.R
            for piece in pieces:
                self._append(piece, _INDEPENDENT, first)
            self._solve_rows(before, error)
        return self.size - before

    def complete(self, error: float) -> int:
        """Span all that is observed, with no state solve. Returns the number of new rows."""
        random, before = np.random.default_rng(self._ops.comm.rank), self.size
        while self.size < min(self.rank, self.capacity):
            if not self._append(random.normal(size=self.observed.size), _INDEPENDENT):
                break
        self._solve_rows(before, error)
        return self.size - before

    def restore(self, rows: Array, error: float) -> None:
        """Take these rows of R, and solve for their adjoints, unless it has them already."""
        rows = rows[: self.capacity]
        if global_sum(self._ops.comm, len(rows) != self.size or (rows != self.R).any())[0]:
            self._R[: len(rows)], self.size, self.error = rows, len(rows), error
            self._solve_rows(0, error)

    def gram(self, weights: Array) -> Array:
        """P diag(weights) Pᵀ."""
        return self.summed(self._gram.of(self.P, weights))

    def compress(self, weights: Array) -> None:
        """Keep the half that acts most on the controls, with these weights on them."""
        gram = self.gram(weights)
        self._gram.forget(0)
        strongest = on_root(self.comm, lambda: np.linalg.eigh(gram)[1])
        strongest = strongest[:, self.size // 2 :].T
        for rows in (self.R, self.P, self._rest[: self.size]):
            for start in range(0, rows.shape[1], 10_000):  # in place, to stay within the memory
                part = rows[:, start : start + 10_000]
                part[: len(strongest)] = strongest @ part
        self.size = len(strongest)

    def _append(self, y: Array, least_share: float, first: int = 0) -> bool:
        """To R alone. `y` must be orthogonal to the rows before the `first`."""
        y = y.copy()
        load, share = self._orthogonalise(y, self._load(y), first)
        if share <= least_share:
            return False
        lumped = self._ops.Mo.lumped[self.observed]
        if self._is_singular:
            # What sensors cannot see would grow from row to row. This leaves only what they see.
            y = load / lumped
            load, share = self._orthogonalise(y, self._load(y), first)
            if share <= _ROUNDING:
                return False
        if share < _CANCELLED:
            load, _ = self._orthogonalise(y, load, first)
        if (norm := self._norm(y, load)) <= _LEAST_SEEN * self._norm(y, lumped * y):
            return False
        self._R[self.size], self.size = y / norm, self.size + 1
        return True

    def _orthogonalise(self, y: Array, load: Array, first: int) -> tuple[Array, float]:
        """In place. Takes and returns Mo y, and returns the share of the norm that is left."""
        before, rows = self._norm(y, load), self.R[first:]
        y -= self.summed(rows @ load) @ rows
        load = self._load(y)
        return load, self._norm(y, load) / before if before else 0.0

    def _load(self, row: Array) -> Array:
        return self._whole_load(row)[self.observed]

    def _whole_load(self, row: Array) -> Array:
        self._state[self.observed] = row
        return self._ops.Mo @ self._state

    def _solve_rows(self, first: int, error: float, has_guesses: bool = False) -> None:
        E, uncontrolled = self._ops.E, self._uncontrolled

        def rest(index: int) -> Array:
            return self._rest[index].astype(float) * self._unit

        def defect(index: int) -> Array:
            load = self._whole_load(self._R[index])
            if not has_guesses:
                return load
            guess = E.lift(self._P[index]) if E.is_pointwise else np.zeros(self._unknowns)
            guess[uncontrolled] = rest(index)
            return load - self._ops.A.transposed_times(guess)

        numbers = range(first, self.size)
        self._gram.forget(first)
        try:
            for index, p in zip(
                numbers, self._solves.adjoint.each(defect, numbers, error), strict=True
            ):
                if has_guesses:
                    p[uncontrolled] += rest(index)
                known = self._P[index] if has_guesses and E.is_pointwise else 0.0
                self._P[index] = known + E.restrict(p)
                self._rest[index] = p[uncontrolled] / self._unit
                self.error, first = max(self.error, error), index + 1
        finally:
            self.size = first  # no row may be left without its adjoint

    def _norm(self, y: Array, load: Array) -> float:
        return math.sqrt(abs(global_sum(self._ops.comm, y @ load)[0]))
