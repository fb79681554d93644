"""The problem as a smooth one with bounds, in u = u⁺ − u⁻, for the quasi-Newton methods."""

from collections.abc import Callable

import numpy as np

from dualsparse._discrete.costs.base import Cost
from dualsparse._parallel import Array


class SplitObjective:
    """The cost over α, in x = √W (u⁺, u⁻): its Hessian is the identity plus a compact part.

    The α term is ‖u⁺‖² + ‖u⁻‖², which has the same optimum and is strongly convex. A part that the
    bounds hold at zero is left out. `adjoint` gives p on the controls, for a control.
    """

    def __init__(self, cost: Cost, adjoint: Callable[[Array], Array]) -> None:
        self._cost, self._adjoint, self._root = cost, adjoint, np.sqrt(cost.M.W)
        limits = np.array([cost.upper, -cost.lower])
        is_open = limits.any(axis=1)
        self._signs = np.array([1.0, -1.0])[is_open]
        self.limits = (limits[is_open] * self._root).ravel()
        self._last: tuple[Array, Array] | None = None
        self.value = 0.0

    def control(self, x: Array) -> Array:
        return self._signs @ x.reshape(self._signs.size, -1) / self._root

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The value, up to a constant, and the gradient."""
        cost, x = self._cost, x.copy()
        slopes = cost.beta - np.outer(self._signs, self._adjoint(self.control(x)))
        gradient = x + (slopes * (self._root / cost.alpha)).ravel()
        # The trapezoidal rule is exact for a quadratic. Unlike a value computed from the state,
        # it agrees with an inexact gradient, so the line search survives loose solves.
        if self._last is not None:
            last_x, last_gradient = self._last
            self.value += float((x - last_x) @ (gradient + last_gradient)) / 2
        self._last = x, gradient
        return self.value, gradient
