"""A dual state and its adjoint, moved within a basis."""

import math

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, shared_norm


class DualIterate:
    """`drift` estimates how far `controlled_p` is from the true adjoint, in the control's norm."""

    def __init__(self, system: System, solvers: LinearSolvers, point: Point) -> None:
        self._system, self._solvers, self._basis = system, solvers, solvers.basis
        self._observed_y, self._p = point.y[self._basis.observed], point.p
        self._pending = np.zeros(0)  # the moves that `_p` has yet to make
        self.controlled_p, self.drift = system.operators.E.restrict(point.p), math.inf

    def state(self, elsewhere: Array) -> Array:
        """The dual state, which has a meaning only where it is observed."""
        y = elsewhere.copy()
        y[self._basis.observed] = self._observed_y
        return y

    def adjoint(self) -> Array:
        E, p = self._system.operators.E, self._p + self._basis.adjoint(self._pending)
        return p + E.lift(self.controlled_p - E.restrict(p))

    def move(self, c: Array, controlled_p: Array) -> None:
        """By c in the basis, which leads to this p on the controls."""
        self._observed_y, self.controlled_p = self._observed_y - c @ self._basis.R, controlled_p
        self._pending = c + np.pad(self._pending, (0, c.size - self._pending.size))
        self.drift += self._basis.error * shared_norm(c)

    def settle(self) -> None:
        """Cease to depend on the rows of the basis, which may then change."""
        self._p, self._pending = self.adjoint(), np.zeros(0)

    def correct(self, drift: float) -> None:
        self.settle()
        defect = self._system.adjoint_defect(self.state(np.zeros_like(self._p)), self._p)
        self._p = self._p + self._solvers.rough.adjoint(defect, drift)
        self.controlled_p, self.drift = self._system.operators.E.restrict(self._p), drift
