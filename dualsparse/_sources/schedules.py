"""Smooth schedules. The best fit in time is a train of spikes, which mostly follow the noise.

The rates get the prior of a random walk, whose variance is chosen by the marginal likelihood. For
exact readings that leaves them as they are.
"""

import dataclasses
import math

import numpy as np

from dualsparse._parallel import Array
from dualsparse._sources.least_squares import Fit, cholesky, gram_matrix, with_signs
from dualsparse._sources.survey import Survey

_WEIGHTS = np.geomspace(1e-14, 1e2, 49)  # of the prior, over that of the readings


def smoothed(survey: Survey, fit: Fit, most: float) -> Fit:
    """`most` is the largest χ² that it may have."""
    columns, data, signs = fit.columns, survey.data, fit.signs
    if not (survey.is_in_time and fit.rates.any()) or survey.lengths.size == 1:
        return fit
    gram, moments, prior = gram_matrix(survey, columns), data @ columns, _prior(survey, fit)
    kept = np.ix_(*[signs.any(axis=0)] * 2)
    rank = np.linalg.matrix_rank(prior[kept])
    best, least = fit, math.inf
    for weight in _WEIGHTS * gram.trace() / prior.trace():
        rates = with_signs(gram + weight * prior, moments, signs)
        residual, (root, scales) = columns @ rates - data, cholesky((gram + weight * prior)[kept])
        if residual @ residual > most:
            break
        square = residual @ residual + weight * max(rates @ prior @ rates, 0)
        score = (data.size - len(root) + rank) * math.log(square + np.finfo(float).tiny)
        score += 2 * np.log(root.diagonal() * scales).sum() - rank * math.log(weight)
        if score < least:
            least = score
            best = dataclasses.replace(fit, rates=rates.reshape(fit.rates.shape), residual=residual)
    return best


def _prior(survey: Survey, fit: Fit) -> Array:
    """The square of the changes from step to step, for each source in units of its own size."""
    lengths = survey.lengths
    changes = np.diff(np.eye(lengths.size), axis=0) / np.sqrt(lengths[1:] + lengths[:-1])[:, None]
    effects = np.linalg.norm(fit.columns, axis=0).reshape(fit.rates.shape)
    # Steps count by their effect, since the rate of one that is hardly seen can be anything.
    sizes = (effects * np.abs(fit.rates)).sum(axis=1) / effects.sum(axis=1).clip(survey.resolution)
    return np.kron(np.diag(np.where(sizes > 0, sizes, sizes.max()) ** -2.0), changes.T @ changes)
