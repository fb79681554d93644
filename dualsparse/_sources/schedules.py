"""Smooth schedules. The best fit in time is a train of spikes, which mostly follow the noise.

Each source's rates get the prior of a random walk, whose variance is chosen by the marginal
likelihood. For exact readings that leaves them as they are.
"""

import dataclasses
import math
import sys

import numpy as np

from dualsparse._parallel import Array
from dualsparse._sources.least_squares import Fit, cholesky, gram_matrix, with_signs
from dualsparse._sources.survey import Survey

_WEIGHTS = np.geomspace(1e-14, 1e3, 35)  # of the prior, over that of the readings


def smoothed(survey: Survey, fit: Fit, most: float) -> Fit:
    """`most` is the largest χ² that it may have."""
    columns, data, signs, lengths = fit.columns, survey.data, fit.signs, survey.lengths
    if not (survey.is_in_time and fit.rates.any()) or lengths.size == 1:
        return fit
    gram, moments = gram_matrix(survey, columns), data @ columns
    changes = np.diff(np.eye(lengths.size), axis=0) / np.sqrt(lengths[1:] + lengths[:-1])[:, None]
    walk, is_free = changes.T @ changes, signs.any(axis=0)
    units = gram.diagonal().reshape(fit.rates.shape).sum(axis=1) / walk.trace()
    ranks = is_free.reshape(fit.rates.shape).sum(axis=1).clip(None, lengths.size - 1)

    def judged(weights: Array) -> tuple[float, Array]:
        """Minus twice the log of the likelihood, with the noise at its likeliest; and the rates."""
        prior = np.kron(np.diag(weights * units), walk)
        rates = with_signs(gram + prior, moments, signs)
        if (chi2 := np.sum((columns @ rates - data) ** 2)) > most:
            return math.inf, rates
        root, scales = cholesky((gram + prior)[np.ix_(is_free, is_free)])
        square = chi2 + max(float(rates @ prior @ rates), sys.float_info.min)
        volume = 2 * np.log(root.diagonal() * scales).sum() - ranks @ np.log(weights)
        return (data.size - len(root) + ranks.sum()) * math.log(square) + volume, rates

    weights, least, best = np.full(len(units), _WEIGHTS[0]), math.inf, fit.rates
    # First all sources together, and then each alone.
    for chosen in [slice(None), *range(len(units) * (len(units) > 1))]:
        for weight in _WEIGHTS:
            trial = weights.copy()
            trial[chosen] = weight
            score, rates = judged(trial)
            if score < least:
                weights, least, best = trial, score, rates.reshape(fit.rates.shape)
    return dataclasses.replace(fit, rates=best, residual=columns @ best.ravel() - data)
