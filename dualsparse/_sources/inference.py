"""How many sources there are, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from dualsparse._sources.least_squares import CLOSE, Fit, slide
from dualsparse._sources.ranges import Noise, Ranges, matching, profile_ranges
from dualsparse._sources.rivals import MOST_MINIMA, with_rivals
from dualsparse._sources.scan import Scan
from dualsparse._sources.schedules import smoothed
from dualsparse._sources.search import Search
from dualsparse._sources.survey import KERNEL_ACCURACY, Survey
from dualsparse._sources.suspects import suspects, without_each

_FEW = 6  # the most sources to try, unless more are asked for
_RARE = 1e-3  # the chance below which noise is not to blame
_LEAST_NOISE = 1e3 * KERNEL_ACCURACY  # of the signal; less may be the error of the kernels
_BETTER = 0.05  # a fit that gains this share of a range's allowance is another minimum


@dataclass(frozen=True, eq=False)
class Inference:
    fit: Fit
    ranges: Ranges
    noise: Noise
    is_explained: bool  # or there is no stated noise to judge by
    rival: Fit | None  # with as many sources, and as good, but far away
    richer: Fit | None  # with one more, if that is better than noise can make it
    suspects: Sequence[int] = ()
    leaves_out: bool = False  # whether the fit is without the first suspect, as none explains all


def infer(survey: Survey, count: int | None, has_noise: bool) -> Inference:
    search = Search(survey, Scan(survey))
    fits = search.fits(0)
    while len(fits) <= count if count else needs_more(survey, fits):
        fits.append(search.best(len(fits)))
    while not count and len(fits) > 2 and search.pruned(fits[-1]).chi2 <= survey.limit:
        fits[-2:] = [search.exchanged(len(fits) - 2)]
    *fewer, fit = fits
    if not has_noise:
        return _judged(search, fit, has_noise=False)
    if fit.chi2 <= survey.limit:
        needs_all, judged = fewer and fewer[-1].chi2 > survey.limit, _judged(search, fit)
        doubted = suspects(search, len(fewer) - 1) if needs_all else {}
        _hold_all(judged, list(doubted.values()), len(fewer) - 1)
        if judged.richer is not None:
            doubted |= suspects(search, len(fewer), judged.richer.chi2 + Noise().allowance())
        return replace(judged, suspects=list(doubted))
    for fewest in [count] if count else range(len(fits)):
        if found := suspects(search, fewest):
            again, *others = found.values()
            judged = _judged(again, again.exchanged(fewest))
            if judged.is_explained:
                _hold_all(judged, others, fewest)
                return replace(judged, suspects=list(found), leaves_out=True)
            break
    return _judged(search, fit if count else _significant(survey, fits))


def quick_fit(survey: Survey, count: int) -> Fit:
    """The best with this many sources, with no ranges and no doubts."""
    search = Search(survey, Scan(survey))
    return [search.best(number + 1) for number in range(count)][-1]


def _judged(search: Search, fit: Fit, has_noise: bool = True) -> Inference:
    survey = search.survey
    while True:
        is_explained = not has_noise or _explains(survey, fit)
        noise = Noise() if has_noise and is_explained else _estimated_noise(survey, fit)
        ranges, rival = with_rivals(search, fit, noise)
        better = min(ranges.fits, key=lambda each: each.chi2)
        if better.chi2 >= fit.chi2 - _BETTER * noise.allowance():
            break
        search.offer(fit := slide(survey, better.places, CLOSE))

    richer = _richer(search, fit) if has_noise and is_explained else None
    if richer and fit.places:
        ranges.widen(
            profile_ranges(survey, richer, noise, richer.chi2), matching(survey, fit, richer)
        )
    fit = smoothed(survey, fit, survey.limit if has_noise and is_explained else np.inf)
    ranges.widen(Ranges.at(survey, fit))
    return Inference(fit, ranges, noise, is_explained, rival, richer)


def _hold_all(found: Inference, searches: list[Search], count: int) -> None:
    """Widen the ranges to hold the answer without each suspect, which has `count` sources."""
    for search in searches[:MOST_MINIMA] if count > 0 else []:
        fit = search.fits(count)[0]
        own = profile_ranges(search.survey, fit, found.noise, fit.chi2)
        found.ranges.widen(own, matching(search.survey, found.fit, fit))


def _unknowns(survey: Survey) -> int:
    """Of one source."""
    return survey.lengths.size + survey.domain.dimension


def _freedom(survey: Survey, fit: Fit) -> int:
    fitted = np.count_nonzero(fit.rates) + survey.domain.dimension * fit.rates.any(axis=1).sum()
    return int(survey.data.size - fitted)


def _most(survey: Survey) -> int:
    """More would have more unknowns than there are readings."""
    return max(1, min(survey.data.size // _unknowns(survey), survey.domain.allowed.size))


def _rare_gain(survey: Survey) -> float:
    """What a source that fits only noise seldom gains. Its choice of place counts as an unknown."""
    return float(special.chdtri(_unknowns(survey) + 1, _RARE))


def needs_more(survey: Survey, fits: list[Fit]) -> bool:
    """Not if those that are left would fall short, even with the last one's gain each."""
    fit, left = fits[-1], min(_FEW, _most(survey)) + 1 - len(fits)
    if fit.chi2 <= survey.limit or not left:
        return False
    # One sensor may be faulty, so it is enough if they could explain the others.
    others = without_each(survey, fit).min()
    excess = (others if others > survey.limit else fit.chi2) - survey.limit
    return len(fits) == 1 or fits[-2].chi2 - fit.chi2 > max(_rare_gain(survey), excess / left)


def _explains(survey: Survey, fit: Fit) -> bool:
    """Enough unknowns bring any readings within the limit, so χ² must also suit their number."""
    return fit.chi2 <= min(survey.limit, special.chdtri(max(_freedom(survey, fit), 1), _RARE))


def _significant(survey: Survey, fits: list[Fit]) -> Fit:
    """The last whose new source stands out from what is left unexplained, by an F-test."""
    added = _unknowns(survey) + 1
    for fewer, fit in reversed(list(pairwise(fits[1:]))):
        noise = _estimated_noise(survey, fit)
        rare = added * special.fdtri(added, noise.freedom, 1 - _RARE) * noise.variance
        if fewer.chi2 - fit.chi2 > rare:
            return fit
    return fits[fits[0].chi2 - fits[1].chi2 > _rare_gain(survey)]


def _estimated_noise(survey: Survey, fit: Fit) -> Noise:
    """With no reading to spare, all of them could be noise."""
    whole, freedom = survey.square or 1.0, _freedom(survey, fit)
    if freedom < 1:
        return Noise(whole / survey.data.size, 1)
    return Noise(max(fit.chi2 / freedom, _LEAST_NOISE**2 * whole), freedom)


def _richer(search: Search, fit: Fit) -> Fit | None:
    survey, count = search.survey, len(fit.places) + 1
    most = fit.chi2 - _rare_gain(survey)
    if most <= 0 or count > _most(survey):
        return None
    search.extend(fit.places)
    return search.exchanged(count) if search.fits(count)[0].chi2 < most else None
