"""The best rates for given places, and the best places near those, by variable projection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, orth
from scipy.optimize import nnls

from dualsparse._parallel import Array, Indices, Mask
from dualsparse._sources.domain import Place
from dualsparse._sources.survey import Survey

RIDGE = 1e-13  # of the diagonal of a Gram matrix, which keeps rounding from making it indefinite
# A slide ends when χ² would fall by less than this share of its mean for one reading.
ROUGH, CLOSE = 1e-2, 1e-7
_MOST_STEPS = {ROUGH: 40, CLOSE: 200}
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_FACTOR = 1e-4, 1e-12, 10.0  # of Levenberg and Marquardt
_RIGID = 1e6  # the weight of a boundary, over that of the readings
_MOST_PIVOTS = 30  # for each rate


@dataclass(frozen=True, eq=False)
class Fit:
    places: tuple[Place, ...]
    rates: Array  # (sources, steps)
    columns: Array  # the effect of each of those on the data
    residual: Array  # fitted − read

    @property
    def chi2(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def positions(self) -> Array:
        return np.array([place.position for place in self.places])

    @property
    def signs(self) -> Mask:
        """(2, rates)."""
        return np.hstack([np.zeros((2, 0), dtype=bool), *(place.signs for place in self.places)])

    @property
    def sites(self) -> tuple[int, ...]:
        """All that have a share of a source, in increasing order."""
        return tuple(
            sorted(x for each in self.places for x in each.sites[each.shares > 0].tolist())
        )

    def others(self, source: int) -> tuple[Place, ...]:
        return self.places[:source] + self.places[source + 1 :]

    def reordered(self, order: Indices) -> "Fit":
        entries = np.arange(self.rates.size).reshape(self.rates.shape)[order].ravel()
        places = tuple(self.places[source] for source in order)
        return Fit(places, self.rates[order], self.columns[:, entries], self.residual)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A linear function of the rates and the positions."""

    on_rates: Array
    on_positions: Array

    def of(self, fit: Fit) -> float:
        return float(np.vdot(self.on_rates, fit.rates) + np.vdot(self.on_positions, fit.positions))


@dataclass(frozen=True)
class Penalty:
    """A further residual, which holds a quantity near a value."""

    quantity: Quantity
    value: float
    weight: float

    def residual(self, fit: Fit) -> float:
        return self.weight * (self.quantity.of(fit) - self.value)


def fitted(survey: Survey, places: Sequence[Place], penalty: Penalty | None = None) -> Fit:
    data, shape = survey.data, (len(places), survey.lengths.size)
    if not places:
        return Fit((), np.zeros(shape), np.zeros((data.size, 0)), -data)
    columns = np.concatenate([survey.effects(place) for place in places], axis=1)
    gram, moments = gram_matrix(survey, columns), data @ columns
    if penalty is not None:
        row = penalty.weight * penalty.quantity.on_rates.ravel()
        known = np.vdot(penalty.quantity.on_positions, [place.position for place in places])
        gram += row[:, None] * row
        moments += row * penalty.weight * (penalty.value - known)
    rates = with_signs(gram, moments, np.concatenate([place.signs for place in places], axis=1))
    return Fit(tuple(places), rates.reshape(shape), columns, columns @ rates - data)


def gram_matrix(survey: Survey, columns: Array) -> Array:
    """The kernels' errors count as noise, or a place that no sensor sees could fit anything."""
    return columns.swapaxes(-1, -2) @ columns + survey.resolution**2 * np.eye(columns.shape[-1])


def with_signs(gram: Array, moments: Array, signs: Mask) -> Array:
    """The minimum of ½ xᵀ gram x − moments·x, where each entry has a sign that it may have."""
    x, kept = np.zeros(moments.size), np.flatnonzero(signs[0] | signs[1])
    if not kept.size:
        return x
    if kept.size < x.size:
        gram, moments, signs = gram[np.ix_(kept, kept)], moments[kept], signs[:, kept]
    root, scales = cholesky(gram)
    side = lapack.dtrtrs(root, moments / scales, trans=1)[0]
    found = lapack.dtrtrs(root, side)[0]
    if not np.where(found < 0, signs[0], signs[1]).all():
        is_positive, entries = np.nonzero(signs)
        directions = 2.0 * is_positive - 1
        size = np.linalg.norm(side)
        parts = nnls(root[:, entries] * directions, side / size, maxiter=_MOST_PIVOTS * x.size)[0]
        found = np.bincount(entries, size * directions * parts, kept.size)
    x[kept] = found / scales
    return x


def cholesky(gram: Array) -> tuple[Array, Array]:
    """The upper factor of the matrix scaled to a unit diagonal, and the scales."""
    scales = np.sqrt(gram.diagonal())
    return lapack.dpotrf(gram / scales / scales[:, None] + RIDGE * np.eye(scales.size))[0], scales


def position_columns(survey: Survey, fit: Fit) -> Array:
    """The derivatives of the residual by each source's coordinates, with the rates held."""
    pairs = zip(fit.places, fit.rates, strict=True)
    slopes = [survey.effect_slopes(place) @ rates for place, rates in pairs]
    return np.concatenate([np.zeros((0, fit.residual.size)), *slopes]).T


def fitted_span(survey: Survey, fit: Fit, may_move: bool) -> Array:
    """An orthonormal basis of what the rates in use can change, and the positions if they may."""
    columns = fit.columns[:, fit.rates.ravel() != 0]
    if may_move:
        columns = np.hstack([columns, position_columns(survey, fit)])
    norms = np.linalg.norm(columns, axis=0)
    return orth(columns[:, norms > 0] / norms[norms > 0]) if norms.any() else columns[:, :0]


def slide(
    survey: Survey, places: Sequence[Place], accuracy: float = ROUGH, penalty: Penalty | None = None
) -> Fit:
    """Move all sources downhill, to a local minimum of χ² and the penalty."""

    def residual_of(fit: Fit) -> Array:
        return fit.residual if penalty is None else np.append(fit.residual, penalty.residual(fit))

    fit, damping, has_failed = fitted(survey, places, penalty), _FIRST_DAMPING, False
    if not (places and survey.domain.dimension):
        return fit
    residual, rounding = residual_of(fit), RIDGE**2 * survey.square
    for _ in range(_MOST_STEPS[accuracy]):
        if not has_failed:
            jacobian = _jacobian(survey, fit, penalty)
        moved, predicted = _step(survey, fit.places, jacobian, residual, damping)
        least = accuracy * fit.chi2 / fit.residual.size + rounding
        if abs(predicted) <= least and (has_failed or damping <= _LEAST_DAMPING):
            break
        new = residual_of(trial := fitted(survey, moved, penalty))
        if has_failed := not new @ new < residual @ residual:
            damping = max(damping * _DAMPING_FACTOR, _FIRST_DAMPING**2)
        else:
            # Damping may be what makes a step small, so it gets one more try with none.
            fit, residual = trial, new
            damping = max(damping / _DAMPING_FACTOR * (predicted > least), _LEAST_DAMPING)
    return fit


def _jacobian(survey: Survey, fit: Fit, penalty: Penalty | None) -> Array:
    """By the coordinates, with the rates that are not zero following them (Kaufman's form)."""
    jacobian, columns = position_columns(survey, fit), fit.columns
    if penalty is not None:
        pairs = zip(fit.places, penalty.quantity.on_positions, strict=True)
        slopes = np.concatenate([place.position_slopes @ weights for place, weights in pairs])
        jacobian = np.vstack([jacobian, penalty.weight * slopes])
        columns = np.vstack([columns, penalty.weight * penalty.quantity.on_rates.ravel()])
    if not (columns := columns[:, fit.rates.ravel() != 0]).size:
        return jacobian
    root, scales = cholesky(gram_matrix(survey, columns))
    columns = columns / scales
    return jacobian - columns @ lapack.dpotrs(root, columns.T @ jacobian)[0]


def _step(
    survey: Survey, places: Sequence[Place], jacobian: Array, residual: Array, damping: float
) -> tuple[list[Place], float]:
    """New places, and by how much they should lower χ². A source slides along a boundary."""
    count, size = len(places), places[0].x.size
    hessian, slope = jacobian.T @ jacobian, residual @ jacobian
    scales = np.sqrt(hessian.diagonal().reshape(count, size).sum(axis=1)).repeat(size)
    scales[scales == 0] = 1
    matrix = hessian / scales / scales[:, None] + damping * np.eye(scales.size)
    side = -slope / scales
    for _ in range(survey.domain.dimension + 1):
        steps = (np.linalg.lstsq(matrix, side, rcond=RIDGE**2)[0] / scales).reshape(count, size)
        moves = [survey.domain.moved(*each) for each in zip(places, steps, strict=True)]
        taken = np.array([new.x - old.x for (new, _), old in zip(moves, places, strict=True)])
        for index, (_, normal) in enumerate(moves):
            if normal is None:
                taken[index] = steps[index]
                continue
            part, weight = slice(index * size, (index + 1) * size), _RIGID * (1 + damping)
            matrix[part, part] += weight * normal[:, None] * normal
            side[part] += weight * normal * (normal @ taken[index]) * scales[part]
        if all(normal is None for _, normal in moves):
            break
    step = taken.ravel()
    return [new for new, _ in moves], float(-step @ (2 * slope + hessian @ step))
