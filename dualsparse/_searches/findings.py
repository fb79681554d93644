"""What rank 0 passes on from the search for sources, and how that reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualsparse._assembly.sensor_log import SensorLog
from dualsparse._parallel import Array, Indices
from dualsparse._sources.inference import Inference
from dualsparse._sources.least_squares import Fit
from dualsparse._sources.ranges import matching
from dualsparse._sources.source import Source, decimals_for, with_range
from dualsparse._sources.survey import Survey

_VAGUE = 0.5  # a range that spans this share of the control region's diameter locates nothing


@dataclass(frozen=True, eq=False)
class Scenario:
    """Sources that fit the readings."""

    positions: Array
    totals: Array
    sites: Indices
    loads: Array  # (steps, those sites)


@dataclass(frozen=True, eq=False)
class Findings:
    sources: list[Source]
    suspects: list[str | int]
    doubts: list[str]
    limit: float  # the largest χ² that noise explains
    fitted: Array  # the table of what the best sources should add to the readings
    sigma: float  # the noise that the ranges rest on, over the stated one
    scenarios: list[Scenario]  # the best, and then those at the ends of its ranges


def findings_of(survey: Survey, found: Inference, log: SensorLog, names: Sequence[str]) -> Findings:
    fit, ranges = found.fit, found.ranges

    def by_step(rates: Array) -> Any:
        return rates.copy() if log.is_series else float(rates[0])

    sources = [
        Source(
            position=fit.positions[i],
            position_range=(ranges.positions[0, i], ranges.positions[1, i]),
            rate=by_step(fit.rates[i]),
            rate_range=(by_step(ranges.rates[0, i]), by_step(ranges.rates[1, i])),
            total=float(fit.rates[i] @ survey.lengths),
            total_range=(float(ranges.totals[0, i]), float(ranges.totals[1, i])),
            name=names[fit.places[i].sites[0]] if names else None,
        )
        for i in np.argsort(-np.abs(fit.rates) @ survey.lengths, kind="stable")
    ]
    suspects = [log.labels[sensor] for sensor in found.suspects]
    doubts = _doubts(survey, found, names) + _vague(sources, survey)
    without = f"without sensor {' or '.join(map(repr, suspects))}"
    if found.leaves_out:
        doubts.append(
            f"no few sources explain all the readings, but {without} they do. The sources were "
            f"fitted without sensor {suspects[0]!r}: check it, and mask it if it is faulty"
        )
    elif suspects:
        doubts.append(f"{without}, fewer sources would do: check for a faulty reading, and mask it")
    scenarios = [scenario(survey, fit, each) for each in [fit, *ranges.fits]]
    sigma = math.sqrt(found.noise.variance)
    return Findings(
        sources,
        suspects,
        doubts,
        survey.limit,
        survey.added(fit.places, fit.rates),
        sigma,
        scenarios,
    )


def scenario(survey: Survey, best: Fit, fit: Fit) -> Scenario:
    pairs = zip(fit.rates, fit.places, strict=True)
    loads = [np.zeros((survey.lengths.size, 0)), *(np.outer(q, x.shares) for q, x in pairs)]
    sites = np.concatenate([np.zeros(0, dtype=int), *(place.sites for place in fit.places)])
    order = matching(survey, best, fit)[1]
    totals = fit.rates[order] @ survey.lengths
    return Scenario(fit.positions[order], totals, sites, np.hstack(loads))


def _doubts(survey: Survey, found: Inference, names: Sequence[str]) -> list[str]:
    def described(fit: Fit) -> str:
        decimals = decimals_for(survey.domain.diameter / 10 or 1.0)
        places = [
            repr(names[place.sites[0]]) if names else _point(place.position, decimals)
            for place in fit.places
        ]
        return f"{_counted(len(places))} at {' and '.join(places)}, with χ² = {fit.chi2:.3g}"

    fit, doubts = found.fit, []
    if not found.is_explained:
        doubts.append(
            f"the readings are not explained: χ² is {fit.chi2:.3g} for {survey.data.size} readings "
            f"and {_counted(len(fit.places))}, and any ranges are widened to match. Check sigma, "
            "the bounds, the model and the mesh, or use fit_noise for a source that is spread out"
        )
    if found.rival is not None:
        doubts.append(
            f"the answer is ambiguous: another fits about as well, {described(found.rival)}. The "
            "ranges hold both"
        )
    if found.richer is not None:
        doubts.append(
            f"there may be one more source: the fit is far better for {described(found.richer)}"
        )
    return doubts


def _vague(sources: list[Source], survey: Survey) -> list[str]:
    """In a series some step may well be out of the sensors' sight, and its range says so."""
    numbers = [
        str(number)
        for number, source in enumerate(sources, 1)
        if math.dist(*source.position_range) > _VAGUE * survey.domain.diameter
        or (np.isinf(source.rate_range).any(axis=0).all())
    ]
    text = f"the readings do not pin down source {' and '.join(numbers)}: very different places "
    return [text + "or rates fit as well, so see the ranges"] if numbers else []


def summary(findings: Findings, chi2: float, log: SensorLog) -> str:
    count, readings = len(findings.sources), f"{np.count_nonzero(log.precisions)} readings"
    misfit = f"{chi2:.1f} for {readings}; noise explains up to {findings.limit:.1f}"
    if not log.has_noise:
        misfit = f"{chi2:.3g} for {readings}, which suggests sigma = {findings.sigma:.2g}"
    lines = [f"Location: {_counted(count)}" + ", with 95% ranges" * bool(count)]
    for number, source in enumerate(findings.sources, 1):
        rows = [("total" if log.is_series else "rate", source.total, *source.total_range)]
        rows += zip("xyz", source.position, *source.position_range, strict=False)
        lines.append(f"  source {number}" + (f", {source.name}" if source.name else ""))
        lines += [f"    {label:<10} {with_range(*numbers)}" for label, *numbers in rows]
    lines.append(f"  chi2         {misfit}")
    lines += [f"  warning      {doubt}" for doubt in findings.doubts]
    return "\n".join(lines)


def _counted(count: int) -> str:
    return f"{count or 'no'} source{'s' * (count > 1)}"


def _point(x: Array, decimals: int) -> str:
    return f"({', '.join(f'{round(each, decimals) + 0.0:.12g}' for each in x)})"
