"""An active-set solver for dense programs of a few unknowns, with no groups.

A strictly convex program asks for the point of a polyhedron that is nearest to the origin. Its dual
is a non-negative least-squares problem (Lawson and Hanson, chapter 23). Proximal steps make the
other programs strictly convex.
"""

import numpy as np
from scipy.linalg import lapack

from dualsparse._convex.models import Dense
from dualsparse._convex.program import Program
from dualsparse._parallel import Array

# The least curvature, as a share of the slopes in x; rounding then leaves ten digits of x.
_CURVATURE = 1e-6
_ROUNDING = 1e-13  # of the Hessian, and of the slopes
_MARGIN = 1e-9  # by which rows are relaxed, so that an equation or a tight fit has an interior
_ERROR = 1e-8  # the most by which x may break a limit, as a share of its size
_ACCURACY = 1e-9
_MOST_STEPS = 30
_MOST_PIVOTS = 10  # for each limit


def active_set(program: Program, offset: float) -> tuple[Array, Array, bool]:
    """x, the multipliers, and whether they solve it. If not, they may show that nothing does.

    The objective is `offset` at zero, and is found to nine digits.
    """
    p, model = program, program.model
    assert isinstance(model, Dense)
    floored, capped, equal = np.isfinite(p.lower), np.isfinite(p.upper), p.is_equality
    identity, H = np.eye(p.gradient.size), model.H + np.diag(p.diagonal)
    units = _units(H.diagonal(), p.gradient, model.C, p.upper - p.lower)
    C, lower, upper = model.C * units, p.lower / units, p.upper / units
    A = np.concatenate([C, -C[equal], -identity[floored], identity[capped]])
    sides = p.slack + _MARGIN, _MARGIN - p.slack[equal], -lower[floored], upper[capped]
    scaled = H * units * units[:, None], p.gradient * units, A, np.concatenate(sides)
    x, nu, is_solved = _by_proximal_steps(*scaled, offset)
    multipliers = nu[: equal.size]
    multipliers[equal] -= nu[equal.size : equal.size + sides[1].size]
    x[np.abs(x) <= _ERROR * (1 + np.abs(x).max())] = 0
    return (x * units).clip(p.lower, p.upper), multipliers, is_solved


def _units(curvature: Array, gradient: Array, C: Array, widths: Array) -> Array:
    """An entry with little effect gets a large unit, or a proximal term would hold it back."""
    effects = np.array([np.sqrt(curvature), np.abs(gradient), np.abs(C).max(axis=0, initial=0)])
    shares = (effects / (effects.max(axis=1, keepdims=True) + np.finfo(float).tiny)).max(axis=0)
    return np.minimum(1 / shares.clip(_ERROR), widths).clip(1)


def _by_proximal_steps(
    H: Array, gradient: Array, A: Array, b: Array, offset: float
) -> tuple[Array, Array, bool]:
    """As `active_set`, for A x ≤ b."""
    x = centre = np.zeros(len(H))
    slope_size, is_solved = np.abs(gradient).max(), False
    for _ in range(_MOST_STEPS):
        ridge = _ridge(H, max(_CURVATURE * slope_size, _ROUNDING * H.max()) or 1.0)
        new, nu = _nearest(H + np.diag(ridge), gradient - ridge * centre, A, b)
        if new is None:
            break
        x, step, slope_size = new, new - centre, (nu @ np.abs(A)).max(initial=0)
        slack, size, slope = b - A @ x, 1 + np.abs(x).max(), gradient + H @ x
        allowed = _ACCURACY * abs(offset + x @ (slope + gradient) / 2) + _ROUNDING * offset
        is_feasible = slack.min(initial=0) >= -_ERROR * size
        is_settled = size * ridge @ np.abs(step) <= allowed or np.abs(step).max() <= _ERROR * size
        if is_solved := is_feasible and is_settled:
            break
        # Proximal steps crawl along a flat face, so go on to its end or its minimum.
        rates, curvature = (A @ step) * (nu == 0), step @ H @ step
        ends = slack.clip(0)[rates > 0] / rates[rates > 0]
        length = ends.min(initial=ridge @ step**2 / curvature if curvature > 0 else np.inf)
        is_along = np.abs(A[nu > 0] @ step).max(initial=0) <= _ERROR * size
        centre = x + length * step if is_along and length < np.inf else x
    return x, nu, bool(is_solved)


def _ridge(H: Array, least: float) -> Array:
    """That curvature, on as few entries as lack it."""
    R, order, rank, _ = lapack.dpstrf(H, least)
    ridge = np.zeros(len(H))
    ridge[order[rank if R[0, 0] ** 2 > least else 0 :] - 1] = least
    return ridge


def _nearest(H: Array, slope: Array, A: Array, b: Array) -> tuple[Array | None, Array]:
    """The minimum of ½ xᵀH x + slope·x with A x ≤ b, if there is one; and the multipliers."""
    from scipy.optimize import nnls  # slow to import, and seldom needed

    inverse = lapack.dtrtri(lapack.dpotrf(H)[0])[0]
    x = -inverse @ (slope @ inverse)
    excess = A @ x - b
    if excess.max(initial=0) <= 0:
        return x, np.zeros_like(b)
    normals = A @ inverse
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    lengths = np.maximum(lengths, _ROUNDING * lengths.max() or 1.0)
    distance = (excess / lengths).max()
    E = np.concatenate([-normals.T, excess[None] / distance]) / lengths
    last = np.zeros(len(E))
    last[-1] = 1
    try:
        weights, residual = nnls(E, last, maxiter=_MOST_PIVOTS * b.size)
    except (RuntimeError, np.linalg.LinAlgError):
        return None, np.zeros_like(b)
    if residual <= _ERROR:
        return None, weights / lengths
    scale, is_active = distance / residual**2, weights > 0
    x += inverse @ (E[:-1] @ weights) * scale
    # With little curvature the origin is far away, and so many digits are lost on the way back.
    if np.abs(defect := b[is_active] - A[is_active] @ x).max() > _MARGIN:
        x += inverse @ np.linalg.lstsq(normals[is_active], defect)[0]
    return x, weights * scale / lengths
