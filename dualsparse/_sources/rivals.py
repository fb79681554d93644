"""Other answers that fit as well as the best, and ranges that hold them."""

from itertools import product

import numpy as np

from dualsparse._sources.least_squares import Fit, fitted
from dualsparse._sources.ranges import Noise, Ranges, box_sigmas, matching, profile_ranges
from dualsparse._sources.search import Search
from dualsparse._sources.survey import Survey

MOST_MINIMA = 6  # that get ranges of their own; any further ones only have to lie in those
_RIDGE = 25  # allowances, which is ten sigmas: far more than the bend of a long range causes
_NUDGE = 0.05  # of a range, since its end is only found to within a few hundredths


def with_rivals(search: Search, fit: Fit, noise: Noise) -> tuple[Ranges, Fit | None]:
    """Ranges that also hold the other minima which fit as well, and the best distant one."""
    survey, count = search.survey, len(fit.places)
    if not count:
        return Ranges.at(survey, fit), None
    ranges, distant = profile_ranges(survey, fit, noise, fit.chi2), []
    boxes = [Ranges(ranges.positions.copy(), ranges.rates, ranges.totals)]
    across = [end for end in ranges.fits if _is_beyond_ridge(survey, fit, end, noise)]
    most = fit.chi2 + noise.allowance(box_sigmas(np.eye(fit.positions.shape[1])))
    rivals = search.fits(count) + _round_edges(survey, fit, ranges.fits, noise)
    for rival in sorted(rivals, key=lambda each: each.chi2):
        if rival.chi2 > most:
            break
        rival = rival.reordered(matching(survey, fit, rival)[1])
        own = Ranges.at(survey, rival)
        # Candidates may share a centroid, and are different answers all the same.
        is_other = not survey.domain.dimension and rival.sites != fit.sites
        if is_other or not boxes[0].hold(rival.positions, margin=1):
            distant.append(rival)
        is_new = is_other or not any(box.hold(rival.positions) for box in boxes)
        if is_new and len(boxes) < MOST_MINIMA:
            boxes.append(own := profile_ranges(survey, rival, noise, fit.chi2))
        ranges.widen(own)
    return ranges, next(iter(distant + across), None)


def _round_edges(survey: Survey, fit: Fit, ends: list[Fit], noise: Noise) -> list[Fit]:
    """A range that reaches the edge of a wall goes on along the next one."""
    found = []
    for end, (source, old) in product(ends, enumerate(fit.places)):
        place = end.places[source]
        new, _ = survey.domain.moved(place, _NUDGE * (place.x - old.x))
        if end.chi2 < fit.chi2 + noise.allowance() and not np.allclose(new.tangent, old.tangent):
            found.append(fitted(survey, (*end.others(source), new)))
    return found


def _is_beyond_ridge(survey: Survey, fit: Fit, other: Fit, noise: Noise) -> bool:
    """Whether nothing halfway fits, as across a ring of answers around a line of sensors."""
    pairs = zip(fit.places, other.places, strict=True)
    halfway = [survey.domain.nearest((x.x + y.x) / 2) if x.tangent.any() else x for x, y in pairs]
    return fitted(survey, halfway).chi2 > fit.chi2 + noise.allowance() * _RIDGE
