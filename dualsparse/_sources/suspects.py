"""The sensors without which fewer sources would do."""

from itertools import combinations

import numpy as np

from dualsparse._parallel import Array
from dualsparse._sources.least_squares import Fit, fitted, fitted_span, slide
from dualsparse._sources.search import Search
from dualsparse._sources.survey import Survey

_SEARCHED = 2  # the likeliest sensors get a search of their own, and the others only a slide
_HOPEFUL = 2.0  # they get that if the linearised χ² without them is within this factor of its limit
_ALONE = 1e-6  # a reading with no more redundancy than this is fitted whatever it is


def suspects(search: Search, count: int, most: float = np.inf) -> dict[int, Search]:
    """Those without which `count` sources explain the rest, the likeliest first; and how they do.

    `most` is a further limit on χ². A faulty reading makes sources up, so the true ones may be
    among those of a richer fit.
    """
    survey, sensors = search.survey, np.unique(search.survey.sensors)
    if sensors.size == 1:
        return {}
    richer = [fit for more in (1, 2) for fit in search.fits(count + more)[:1] if count]
    starts = search.beam(count, _SEARCHED)
    starts += [fitted(survey, some) for fit in richer for some in combinations(fit.places, count)]
    predicted, found = np.array([without_each(survey, fit) for fit in starts]), {}
    for rank, index in enumerate(np.argsort(predicted.min(axis=0), kind="stable")):
        rest, is_searched = survey.without(sensor := int(sensors[index])), rank < _SEARCHED
        limit = min(rest.limit, most)
        if not is_searched and predicted[:, index].min() > _HOPEFUL * limit:
            continue
        again = Search(rest, search.scan)
        for start in np.argsort(predicted[:, index])[: _SEARCHED if is_searched else 1]:
            again.offer(slide(rest, starts[start].places))
        if is_searched and again.fits(count)[0].chi2 > limit:
            again.exchanged(count, width=1)
        if (chi2 := again.fits(count)[0].chi2) <= limit:
            found[chi2 / limit, sensor] = again
    return {sensor: found[share, sensor] for share, sensor in sorted(found)}


def without_each(survey: Survey, fit: Fit) -> Array:
    """χ² of the linearised fit, without each sensor in turn."""
    basis = fitted_span(survey, fit, may_move=True)
    residual, falls = fit.residual - basis @ (fit.residual @ basis), []
    for sensor in np.unique(survey.sensors):
        own = survey.sensors == sensor
        redundancy = (1 + _ALONE) * np.eye(own.sum()) - basis[own] @ basis[own].T
        falls.append(residual[own] @ np.linalg.solve(redundancy, residual[own]))
    return residual @ residual - np.array(falls)
