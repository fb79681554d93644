"""Ranges by the profile likelihood: as far as a quantity goes while χ² stays near its least.

Unlike those from the linearised fit, they follow a curved valley and end at a boundary.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special
from scipy.linalg import block_diag, orth
from scipy.optimize import linear_sum_assignment

from dualsparse._parallel import Array, Indices
from dualsparse._sources.least_squares import (
    RIDGE,
    Fit,
    Penalty,
    Quantity,
    gram_matrix,
    position_columns,
    slide,
    with_signs,
)
from dualsparse._sources.survey import Survey

type Pairs = tuple[Indices | slice, Indices | slice]  # the sources of one fit, and of another

_ALL = slice(None)
_CONFIDENCE = 0.95
_SAMPLES = 20_000  # of a normal distribution, for the quantile of a box
_STIFFNESS = 10.0  # of the penalty that leads a quantity, which then lags by a hundredth
_ACCURACY, _MOST_TRIALS, _GROWTH = 0.02, 12, 4.0  # of the search for an end
_UNBOUNDED = 1e3  # a rate that can grow by this factor has no limit


@dataclass(frozen=True)
class Noise:
    variance: float = 1.0  # of the data, which are in the stated sigmas
    freedom: float = math.inf  # the degrees of freedom of that figure, if it is an estimate

    def allowance(self, sigmas: float = special.ndtri((1 + _CONFIDENCE) / 2)) -> float:
        """The rise of χ² that is as rare as this many standard deviations."""
        return self.variance * float(special.stdtrit(self.freedom, special.ndtr(sigmas))) ** 2


@dataclass(eq=False)
class Ranges:
    """Each array has the low ends and the high ones, for each source."""

    positions: Array
    rates: Array
    totals: Array
    fits: list[Fit] = field(default_factory=list)  # at those ends, with no fewer sources

    @classmethod
    def at(cls, survey: Survey, fit: Fit) -> "Ranges":
        rates = np.array([fit.rates] * 2)
        return cls(np.array([fit.positions] * 2), rates, rates @ survey.lengths, [fit])

    def widen(self, other: "Ranges", pairs: Pairs = (_ALL, _ALL)) -> None:
        """To hold the ranges of another fit."""
        for name in ("positions", "rates", "totals"):
            (low, high), theirs = getattr(self, name), getattr(other, name)[:, pairs[1]]
            low[pairs[0]] = np.minimum(low[pairs[0]], theirs[0])
            high[pairs[0]] = np.maximum(high[pairs[0]], theirs[1])
        if other.totals.shape >= self.totals.shape:
            self.fits += other.fits

    def hold(self, positions: Array, margin: float = 0.0) -> bool:
        """The `margin` is a share of each box's diagonal."""
        low, high = self.positions
        margins = margin * np.linalg.norm(high - low, axis=1, keepdims=True)
        return bool(((low - margins <= positions) & (positions <= high + margins)).all())


def matching(survey: Survey, fit: Fit, other: Fit) -> tuple[Indices, Indices]:
    """As many pairs as can be, of a source of each that do most nearly the same."""

    def effects(each: Fit) -> Array:
        pairs = zip(each.places, each.rates, strict=True)
        return np.reshape([survey.effects(x) @ rates for x, rates in pairs], (-1, survey.data.size))

    return linear_sum_assignment(((effects(fit)[:, None] - effects(other)) ** 2).sum(axis=2))


def box_sigmas(covariance: Array) -> float:
    """The multiple of the standard deviations at which a box holds all coordinates at once."""
    spreads = np.sqrt(covariance.diagonal().clip(0))
    is_free = spreads > math.sqrt(RIDGE) * spreads.max()
    values, vectors = np.linalg.eigh(covariance[np.ix_(is_free, is_free)])
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T / spreads[is_free]
    draws = np.random.default_rng(0).standard_normal((_SAMPLES, len(root))) @ root
    return float(np.quantile(np.abs(draws).max(axis=1, initial=0), _CONFIDENCE))


def profile_ranges(survey: Survey, fit: Fit, noise: Noise, least: float) -> Ranges:
    """Around one local minimum. `least` is the χ² of the best."""
    ranges, spent = Ranges.at(survey, fit), fit.chi2 - least
    covariance = _covariance(survey, fit)
    for_rates = noise.allowance() - spent

    def ends(quantity: Quantity, allowance: float, scale: float, most: float) -> Array:
        weights = np.r_[quantity.on_rates.ravel(), quantity.on_positions.ravel()]
        guess = min(math.sqrt(max(allowance * (weights @ covariance @ weights), 0)) or scale, scale)
        found = [_end(survey, fit, quantity, side * guess, allowance, most) for side in (-1, 1)]
        ranges.fits += [each for _, each in found]
        return quantity.of(fit) + np.array([-1, 1]) * [distance for distance, _ in found]

    for source, place in enumerate(fit.places):
        rest = slide(survey, fit.others(source))
        if rest.chi2 <= least + noise.allowance() and source not in matching(survey, rest, fit)[1]:
            ranges.positions[:, source] = survey.domain.box  # it may be nothing, and so anywhere
            ranges.rates[:, source] = np.where(place.signs, [[-np.inf], [np.inf]], 0)
            ranges.totals[:, source] = ranges.rates[:, source].sum(axis=1)
            continue
        on_rates, on_positions = np.zeros_like(fit.rates), np.zeros_like(fit.positions)
        if place.tangent.any():
            own = fit.rates.size + source * place.x.size + np.arange(place.x.size)
            allowance = noise.allowance(box_sigmas(covariance[np.ix_(own, own)])) - spent
            for axis in np.flatnonzero(np.ptp(survey.domain.box, axis=0)):
                along = on_positions.copy()
                along[source, axis] = 1
                scale = np.ptp(survey.domain.box[:, axis])
                found = ends(Quantity(on_rates, along), allowance, scale, math.inf)
                ranges.positions[:, source, axis] = found
        on_rates[source], size = survey.lengths, np.abs(fit.rates[source]) @ survey.lengths
        found = ends(Quantity(on_rates, on_positions), for_rates, size, _UNBOUNDED * size)
        lowest, highest = np.where(place.signs.any(axis=1), [-np.inf, np.inf], 0)
        ranges.totals[:, source] = found = found.clip(lowest, highest)
        if survey.lengths.size == 1:
            ranges.rates[:, source, 0] = found / survey.lengths
        else:
            ranges.rates[:, source] = _schedule_ends(survey, fit, source, for_rates)
    return ranges


def _covariance(survey: Survey, fit: Fit) -> Array:
    """Of the rates and then the positions, for the linearised fit. Rates of zero stay so."""
    columns = np.hstack([fit.columns * (fit.rates.ravel() != 0), position_columns(survey, fit)])
    norms = np.linalg.norm(columns, axis=0)
    for own in np.split(norms[fit.rates.size :], len(fit.places)):
        own[:] = own.max()  # across a wall a column is zero, but only up to rounding
    inverse = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    scaled = columns * inverse
    covariance = np.linalg.inv(scaled.T @ scaled + RIDGE * np.eye(norms.size))
    slopes = block_diag(np.eye(fit.rates.size), *(place.position_slopes for place in fit.places))
    return (slopes.T * inverse) @ covariance @ (slopes.T * inverse).T


def _end(
    survey: Survey, fit: Fit, quantity: Quantity, guess: float, allowance: float, most: float
) -> tuple[float, Fit]:
    """How far the quantity goes in the direction of the `guess`, and a fit near there."""
    start, side, inside, last = quantity.of(fit), math.copysign(1, guess), fit, fit

    def trial(distance: float) -> tuple[float, float]:
        nonlocal inside, last
        weight = _STIFFNESS * math.sqrt(allowance) / distance
        last = slide(
            survey, inside.places, penalty=Penalty(quantity, start + side * distance, weight)
        )
        if last.chi2 <= fit.chi2 + allowance:
            inside = last
        return side * (quantity.of(last) - start), last.chi2 - fit.chi2

    distance = _crossing(trial, abs(guess), allowance, most)
    return distance, last if last.chi2 <= fit.chi2 + 2 * allowance else inside


def _schedule_ends(survey: Survey, fit: Fit, source: int, allowance: float) -> Array:
    """For each step on its own. There are many, so the positions' effects count as linear."""
    movable = position_columns(survey, fit)
    basis = orth(movable) if movable.any() else movable[:, :0]
    columns, data = (x - basis @ (basis.T @ x) for x in (fit.columns, survey.data))
    gram, moments, signs = gram_matrix(survey, columns), data @ columns, fit.signs
    rates, steps = fit.rates.ravel(), survey.lengths.size
    least, peak = np.sum((columns @ rates - data) ** 2), np.abs(fit.rates[source]).max()

    def end(entry: int, side: int) -> float:
        held = signs.copy()
        held[:, entry] = False

        def trial(distance: float) -> tuple[float, float]:
            value = rates[entry] + side * distance
            value *= signs[int(value > 0), entry]
            found = with_signs(gram, moments - gram[entry] * value, held)
            found[entry] = value
            return side * (value - rates[entry]), np.sum((columns @ found - data) ** 2) - least

        if not (rates[entry] or signs[int(side > 0), entry]):
            return 0.0
        value = rates[entry] + side * _crossing(trial, peak, allowance, _UNBOUNDED * peak)
        return value if signs[int(value > 0), entry] else 0.0

    return np.array([[end(source * steps + k, side) for k in range(steps)] for side in (-1, 1)])


def _crossing(
    trial: Callable[[float], tuple[float, float]], aim: float, allowance: float, most: float
) -> float:
    """The distance at which χ² has risen by the allowance, or at which a boundary is met.

    `trial` aims at a distance, and gives the one that it has reached with the rise of χ² there.
    """
    if not (allowance > 0 and aim):
        return 0.0
    near, near_root, far, far_root = 0.0, 0.0, math.inf, math.inf
    for _ in range(_MOST_TRIALS):
        reached, rise = trial(aim)
        root = math.sqrt(max(rise, 0) / allowance)  # nearly linear in the distance
        is_blocked = aim - reached > max((aim - near) / 2, 2 * _ACCURACY * aim)
        if root <= 1 and is_blocked:
            return max(reached, near)
        if abs(root - 1) <= _ACCURACY:
            return max(reached / root, near)
        if root < 1:
            near, near_root = reached, root
        else:
            far, far_root = min(aim, max(reached, near)), root
        if near >= most:
            return math.inf
        if far <= (1 + _ACCURACY) * near:
            break
        if math.isinf(far):
            aim = near / max(near_root, 1 / _GROWTH)
        else:
            share = (1 - near_root) / (far_root - near_root)
            aim = near + (far - near) * (min(max(share, 0.2), 0.8) if near else share)
        if not aim:
            return 0.0
    return far if math.isfinite(far) or math.isfinite(most) else near
