"""The dual problem within a basis. It is small and convex, and needs no PDE solve."""

import math

import numpy as np

from dualsparse._discrete.costs.base import Law, Response
from dualsparse._discrete.curvature import Curvature
from dualsparse._linear.basis import Basis
from dualsparse._linear.dense import cholesky
from dualsparse._methods.line_search import line_search
from dualsparse._parallel import Array, shared_dot, shared_norm

_MOST_STEPS = 40
_MOST_CG_STEPS = 12
_FORCING = 0.05
_MISTRUST = 30  # of the Hessian, which holds only while the same controls follow p


def minimise(
    basis: Basis,
    law: Law,
    alpha: float,
    p: Array,
    response: Response,
    gradient: Array,
    limit: float,
) -> tuple[Array, Array, Response]:
    """Semismooth Newton on c, until the gradient's norm is below `limit`.

    `response` and `gradient` are those at p, where c = 0. The gradient is c + P M u(p + c P) and a
    constant. Returns c, with its p and its response.
    """
    c, size = np.zeros(basis.size), math.inf
    for _ in range(_MOST_STEPS):
        previous, size = size, shared_norm(gradient)
        if size <= limit:
            break
        direction = _newton_direction(basis, response.curvature, alpha, gradient)
        # Rounding in u, magnified by √(gain/α), can keep the gradient from falling any further.
        if size > previous / 2 and _discounted(direction, gradient) <= limit:
            break
        dp, start = direction @ basis.P, response
        t, response = _step(basis, law, p, dp, start.Mu, direction, gradient)
        c, p = c + t * direction, p + t * dp
        gradient = gradient + t * direction + image(basis, response.Mu - start.Mu)
    return c, p, response


def effective_size(basis: Basis, curvature: Curvature, alpha: float, gradient: Array) -> float:
    """Its norm, or less if it points where a very small change in the control would remove it."""
    direction = _newton_direction(basis, curvature, alpha, gradient)
    return min(shared_norm(gradient), _discounted(direction, gradient))


def _discounted(direction: Array, gradient: Array) -> float:
    return _MISTRUST * math.sqrt(abs(shared_dot(direction, gradient)))


def _step(
    basis: Basis, law: Law, p: Array, dp: Array, Mu: Array, direction: Array, gradient: Array
) -> tuple[float, Response]:
    descent, square = -shared_dot(direction, gradient), shared_dot(direction, direction)

    def trial(t: float) -> tuple[float, Response]:
        response = law(p + t * dp)
        change = basis.summed(np.array([dp @ (response.Mu - Mu)]))[0]
        return change + t * square - descent, response

    return line_search(trial, descent)


def image(basis: Basis, moments: Array) -> Array:
    """P times these moments: the coordinates of the state that they make."""
    (acting,) = np.nonzero(moments)
    if 20 * acting.size < moments.size:
        return basis.summed(basis.P.take(acting, axis=1) @ moments[acting])
    return basis.summed(basis.P @ moments)


def _newton_direction(basis: Basis, curvature: Curvature, alpha: float, gradient: Array) -> Array:
    """By CG, with a Cholesky factor of the Hessian, or of a matrix near it."""
    if curvature.is_diagonal:
        hessian = basis.gram(curvature.diagonal) / alpha
    else:
        root = curvature.root(basis.P)
        hessian = basis.summed(root @ root.T) / alpha
    hessian[np.diag_indices_from(hessian)] *= 1 + 1e-14
    solve = cholesky(basis.comm, hessian + np.eye(basis.size))
    residual = -gradient
    search = solve(residual)
    if curvature.is_diagonal:
        return search
    direction, first = np.zeros_like(search), (square := shared_dot(residual, search))
    for _ in range(_MOST_CG_STEPS):
        product = search + image(basis, curvature.times(search @ basis.P, 1e-3)) / alpha
        if (energy := shared_dot(search, product)) <= 0:
            break
        direction += square / energy * search
        residual = residual - square / energy * product
        smoothed = solve(residual)
        previous, square = square, shared_dot(residual, smoothed)
        if math.sqrt(abs(square / first)) <= _FORCING:
            break
        search = smoothed + square / previous * search
    curvature.destroy()
    return direction if direction.any() else search
