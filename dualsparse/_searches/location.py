"""Point sources from the readings of sensors."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._arguments import check_integer
from dualsparse._assembly.sensor_log import SensorLog
from dualsparse._assembly.source_domain import Numbering, gathered_domain
from dualsparse._errors import InputError
from dualsparse._memory import machine_memory
from dualsparse._parallel import Array, all_or_none, on_root
from dualsparse._pictures.source_report import SourceReport
from dualsparse._pictures.sources import plot_sources
from dualsparse._pictures.units import UnitNames
from dualsparse._profiling import single_threaded_blas
from dualsparse._searches.findings import Findings, findings_of, summary
from dualsparse._searches.next_sensor import next_sensor
from dualsparse._searches.responses import Responses
from dualsparse._sources.inference import infer

_MOST_SEARCHES = 4  # for a nonlinear state; each is at the linearization of the last one's answer


class Location[S: Outcome]:
    """What `locate` found. Attributes may be read on any one rank; call methods on all.

    Attributes:
        sources: a list of `Source`, strongest first.
        solution: the state that they cause, with its `readings` and `misfits`.
        chi2: the sum of the squared misfits.
        suspects: the sensors without any one of which fewer sources would do, the likeliest first;
            by name, or else by number.
    """

    def __init__(
        self,
        solution: S,
        findings: Findings,
        log: SensorLog,
        fitted: Array,
        advise: Callable[..., Array],
    ) -> None:
        """`fitted` is the table of the solution's readings."""
        self._findings, self._log, self._fitted, self._advise = findings, log, fitted, advise
        self.solution, self.sources = solution, findings.sources
        self.suspects = findings.suspects
        self._misfits = np.ma.array(
            (fitted - log.readings) * log.precisions, mask=log.precisions == 0
        )
        self.chi2 = float(np.sum(self._misfits**2))

    @single_threaded_blas()
    def next_sensor(self, among: Any = None) -> Array:
        """The point at which one more sensor would narrow the ranges most.

        It solves the PDE a few times for each source, so the problem must still be open.

        Args:
            among: the points to choose from, as for `Sensors`. Default: the nodes of the mesh.
        """
        if not self.sources:
            raise InputError("no source was found, so there is no range for a sensor to narrow")
        return self._advise(answer_of(self.solution), self._fitted, among)

    def plot(self, path: str | os.PathLike[str], *, units: UnitNames = None) -> None:
        """Draw the sources with their ranges, and the misfits in sigmas, into a picture file."""
        misfits = self._misfits / (1.0 if self._log.has_noise else self._findings.sigma)
        has_doubts = bool(self._findings.doubts)
        report = SourceReport(self.sources, self._log, misfits, self.suspects, has_doubts)
        plot_sources(answer_of(self.solution), report, path, units)

    def __repr__(self) -> str:
        return summary(self._findings, self.chi2, self._log)


@single_threaded_blas()
def locate[S: Outcome](
    problem: AnyProblem[S],
    count: int | None = None,
    *,
    petsc_options: Mapping[str, Any] | None = None,
) -> Location[S]:
    """Find the fewest point sources that explain the readings. Call it on every rank.

    It warns if no few sources explain them, or if quite another answer fits as well.

    Args:
        problem: one with `Sensors` that have their `sigma`. The sources lie in its control region,
            or on its candidates. The bounds give only their signs, and α and β play no part.
        count: the number of sources, if that is known. The sensors then need no `sigma`: the noise
            is estimated from the misfit.
        petsc_options: as for `solve`.
    """
    handle = handle_of(problem)
    comm, model = handle.comm, handle.model
    log = SensorLog(model)
    with all_or_none(comm):
        if count is not None:
            check_integer(count, "count", least=1)
        elif not log.has_noise:
            raise InputError(
                "locate counts the sources by the noise of the readings, which is not stated. Give "
                "the sensors their standard deviation, Sensors(points, sigma=...), or pass count="
            )
    numbering = Numbering(model.layout)
    domain = gathered_domain(model, numbering, log.lengths.size)
    with all_or_none(comm):
        if domain is not None:
            entries = len(domain.positions) * math.prod(log.kernel_shape) + log.mixing_entries
            _check_sizes(domain.allowed.size, count, 8 * entries)
    responses = Responses(handle, log, numbering, domain, petsc_options)
    centre = responses.first(count)

    def search() -> Findings:
        survey = centre.survey
        assert survey is not None
        inference = infer(survey, count, log.has_noise)
        return findings_of(survey, inference, log, model.layout.sites.names)

    for _ in range(_MOST_SEARCHES):
        findings = on_root(comm, search)
        loads = responses.loads(findings.scenarios[0])
        solution = handle.of_loads(loads, petsc_options, centre.state)
        fitted = log.read(answer_of(solution).fields.state)
        predicted = centre.background + findings.fitted
        if centre.state is None or responses.agree(predicted, fitted):
            break
        centre = responses.towards(centre, loads)
    error = log.in_sigmas(fitted - predicted)
    doubts = findings.doubts + _doubts(solution, error / (1 if log.has_noise else findings.sigma))
    if doubts:
        warnings.warn("; ".join(doubts), stacklevel=3)
    advise = partial(next_sensor, handle, log, numbering, findings, petsc_options)
    return Location(solution, replace(findings, doubts=doubts), log, fitted, advise)


def _doubts(solution: Outcome, error: float) -> list[str]:
    """`error` is by how many sigmas the state equation disagrees with the sensors' adjoints."""
    doubts = []
    if answer_of(solution).breaks_limits:
        doubts.append("the sources break the problem's limits, which the search does not heed")
    if error > 1 and answer_of(solution).is_nonlinear:
        doubts.append(
            f"the linearizations of the state have not settled: the last one misses the readings "
            f"of its answer by {error:.2g} sigmas, which is not in the ranges. Try count="
        )
    elif error > 1:
        doubts.append(
            f"the errors of the linear solver amount to {error:.2g} sigmas, and are not in the "
            'ranges. Check sigma, or pass petsc_options={"pc_type": "lu"}'
        )
    return doubts


def _check_sizes(places: int, count: int | None, size: float) -> None:
    if count is not None and count > places:
        raise InputError(f"count is {count}, but there are only {places} places for a source")
    if size > machine_memory():
        raise InputError(
            f"locate needs {size / 1e9:,.1f} GB on rank 0, which may use "
            f"{machine_memory() / 1e9:,.1f} GB: 8 bytes for each sensor, step and node of the "
            "control region, and more for uneven steps or a nonlinear state. Take a smaller "
            "control region, fewer steps or a coarser mesh"
        )
