"""A primal-dual interior-point method for a small, dense problem with norms over groups."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dualsparse._parallel import Array, Indices

_MOST_STEPS = 120
_SHORT_OF_BOUNDARY = 0.99
_BOLD, _WARY = 0.1, 0.4  # what a step aims to leave of the gap, after a long one and a short one


@dataclass(frozen=True)
class GroupProgram:
    """Minimise ½ xᵀH x + slope·x + Σ price ‖x of a group‖, within the bounds and B x ≤ limit."""

    H: Array
    slope: Array
    groups: Indices  # of each entry, counted from zero
    prices: Array  # of each entry's group
    offsets: Array  # for each group, what adds to the square of its norm
    lower: Array
    upper: Array
    B: Array
    limit: Array


@dataclass(frozen=True)
class Optimum:
    x: Array
    subgradient: Array  # of the norms and the bounds
    forces: Array  # of the rows of B; zero where they do not bind


def solve_group_program(program: GroupProgram, guess: Array, gap: float) -> Optimum | None:
    """It aims for this gap. None if the program seems to have no solution."""
    path = _CentralPath(program, guess)
    for _ in range(_MOST_STEPS):
        if path.room @ path.force <= gap or not path.advance():
            break
    return path.optimum() if path.defect < 1e-6 else None


class _CentralPath:
    """All inequalities are C x + room = d. `_direction` is the norms' gradient, a dual variable."""

    def __init__(self, program: GroupProgram, guess: Array) -> None:
        self._program, self._x, self._direction = program, guess, np.zeros_like(guess)
        self._floored, self._capped = (
            np.flatnonzero(np.isfinite(b)) for b in (program.lower, program.upper)
        )
        self._cuts = self._floored.size, self._floored.size + self._capped.size
        self._d = np.r_[-program.lower[self._floored], program.upper[self._capped], program.limit]
        self._together = program.groups[:, None] == program.groups

        excess = np.maximum(program.B @ guess - program.limit, 0).max(initial=0)
        size = max(np.abs(guess).max(), excess / (np.abs(program.B).sum(axis=1).max() or 1.0))
        self._reach = self._times(np.full_like(guess, size), np.abs) + 1e-6 * excess
        self.room = np.maximum(self._d - self._times(guess), 0.1 * self._reach)
        effort = size * (np.abs(program.H).sum() * size + program.prices.sum())
        self.force = effort / self.room.size / self.room
        self.defect, self._share = 1.0, _WARY

    def advance(self) -> bool:
        """False if rounding allows no further step."""
        program, x, room, force = self._program, self._x, self.room, self.force
        aim = self._share * (room @ force) / room.size
        smoothing = aim / np.maximum(program.prices, 1e-100)
        root = np.hypot(smoothing, self._norms(x, program.offsets))
        height = smoothing + root
        turn = np.outer(self._direction, x)
        bend = (np.eye(x.size) - self._together * (turn + turn.T) / (2 * root)) / height

        stiffness = force / room
        floor, cap, rows = np.split(stiffness, self._cuts)
        matrix = program.H + program.prices * bend + (program.B.T * rows) @ program.B
        matrix[self._floored, self._floored] += floor
        matrix[self._capped, self._capped] += cap
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-15
        try:
            factor = cho_factor(matrix)
        except (LinAlgError, ValueError):
            return False
        miss = self._d - self._times(x) - room
        gradient = program.H @ x + program.slope + program.prices * x / height
        dx = -cho_solve(factor, gradient + self._transposed_times(aim / room - stiffness * miss))
        d_room = miss - self._times(dx)
        d_force = aim / room - force - stiffness * d_room

        fall = max((-d_room / room).max(), (-d_force / force).max())
        t = min(1.0, _SHORT_OF_BOUNDARY / fall) if fall > 0 else 1.0
        self._x, self.room, self.force = x + t * dx, room + t * d_room, force + t * d_force
        direction = self._direction + t * (x / height + bend @ dx - self._direction)
        self._direction = direction / np.maximum(self._norms(direction, 0.0), 1)
        self.defect, self._share = (1 - t) * self.defect, _BOLD if t > 0.7 else _WARY
        return t > 1e-6

    def optimum(self) -> Optimum:
        program, bounds = self._program, self._cuts[1]
        forces, of_bounds = self.force[bounds:], np.r_[self.force[:bounds], 0 * program.limit]
        binds = forces / forces.max() > (self.room / self._reach)[bounds:]
        subgradient = program.prices * self._direction + self._transposed_times(of_bounds)
        return Optimum(self._x, subgradient, forces * binds)

    def _norms(self, x: Array, offsets: Array | float) -> Array:
        groups = self._program.groups
        return np.sqrt(np.bincount(groups, x**2, self._program.offsets.size) + offsets)[groups]

    def _times(self, x: Array, entrywise: np.ufunc = np.positive) -> Array:
        rows = entrywise(self._program.B) @ x
        return np.r_[entrywise(-x[self._floored]), x[self._capped], rows]

    def _transposed_times(self, forces: Array) -> Array:
        floor, cap, rows = np.split(forces, self._cuts)
        product = rows @ self._program.B
        product[self._floored] -= floor
        product[self._capped] += cap
        return product
