"""What sources add to the readings. For a nonlinear state, that depends on those that are there."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualsparse._api.handle import Handle
from dualsparse._assembly.sensor_log import SensorLog
from dualsparse._assembly.source_domain import Numbering
from dualsparse._discrete.state import ACCURACY
from dualsparse._errors import InputError
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._nonlinear.states import StateError
from dualsparse._parallel import Array, all_or_none, on_root
from dualsparse._searches.findings import Scenario, scenario
from dualsparse._sources.domain import Domain
from dualsparse._sources.inference import needs_more, quick_fit
from dualsparse._sources.least_squares import Fit, fitted
from dualsparse._sources.survey import KERNEL_ACCURACY, Survey

_ERROR_IN_SIGMAS = 1e-4  # that the adjoints may cause, which leaves room for a place seen dimly
_SETTLED = 0.02  # in sigmas: the most by which a linearization may miss the readings of its fit
_LEAST_NOISE = 1e-6  # of the signal, if none is stated
_MOST_ROUNDS, _MOST_HALVINGS = 30, 10  # for one number of sources; and of one step


@dataclass(frozen=True, eq=False)
class Centre:
    """Loads on the owned sites, with their true state, and the survey that is exact there."""

    loads: Array
    state: Array | None  # if it is nonlinear
    table: Array  # of what the sensors read there
    background: Array  # the same with no source, as the linearization has it
    survey: Survey | None  # on rank 0


class Responses:
    """Call its methods on every rank."""

    def __init__(
        self,
        handle: Handle,
        log: SensorLog,
        numbering: Numbering,
        domain: Domain | None,
        options: Any,
    ) -> None:
        self._handle, self._log, self._numbering = handle, log, numbering
        self._domain, self._options = domain, options

    def loads(self, sources: Scenario) -> Array:
        return self._numbering.spread(sources.sites, sources.loads)

    def first(self, count: int | None) -> Centre:
        """A nonlinear state is fitted with ever more sources, each time until the fit settles."""
        log, comm = self._log, self._handle.comm
        centre = self.at(np.zeros((log.lengths.size, self._numbering.numbers.size)), None)
        if centre.state is None:
            return centre
        fits: list[Fit] = []  # on rank 0

        def goes_on() -> bool:
            assert centre.survey is not None
            fits[:] = fits or [fitted(centre.survey, ())]
            return len(fits) <= count if count else needs_more(centre.survey, fits)

        while on_root(comm, goes_on):
            centre = self._settled(centre, fits)
        return centre

    def _settled(self, centre: Centre, fits: list[Fit]) -> Centre:
        """By Gauss–Newton steps. It adds the fit with one more source to the list."""
        count, to_beat = len(fits), math.inf

        def fit() -> tuple[Scenario, Array]:
            survey = centre.survey
            assert survey is not None
            fits[count:] = [found := quick_fit(survey, count)]
            return scenario(survey, found, found), survey.added(found.places, found.rates)

        for _ in range(_MOST_ROUNDS):
            sources, added = on_root(self._handle.comm, fit)
            old, centre = centre, self.towards(centre, self.loads(sources), to_beat)
            if centre is old or self.agree(old.background + added, centre.table):
                break
            to_beat = self._misfit(centre.table)
        return centre

    def towards(self, centre: Centre, loads: Array, to_beat: float = math.inf) -> Centre:
        """As far as there is a state, with less than this misfit."""
        for halvings in range(_MOST_HALVINGS):
            try:
                new = self.at(centre.loads + (loads - centre.loads) / 2**halvings, centre.state)
            except StateError:
                continue
            if self._misfit(new.table) <= to_beat + _SETTLED:
                return new
        return centre

    def _misfit(self, table: Array) -> float:
        return self._log.in_sigmas(table - self._log.readings)

    def agree(self, predicted: Array, true: Array) -> bool:
        """Readings that are not explained count as noisier."""
        log = self._log
        noise = self._misfit(true) / math.sqrt(np.count_nonzero(log.precisions))
        least = 1.0 if log.has_noise else _LEAST_NOISE * log.in_sigmas(true - true.mean())
        return log.in_sigmas(true - predicted) <= _SETTLED * max(noise, least)

    def at(self, loads: Array, guess: Array | None) -> Centre:
        log, model = self._log, self._handle.model
        u = model.control_for(loads)

        def respond(solvers: LinearSolvers) -> Centre:
            system = linear.model.system
            with all_or_none(self._handle.comm):
                kernels = np.zeros((len(self._numbering.positions), *log.kernel_shape))
            y = solvers.state.solve(system.f)
            table = background = log.read(model.frame.from_free(y) + model.frame.lift)
            if model.setup.equation:
                y = y + solvers.state.solve(system.operators.E.extend(system.operators.M.W * u))
                table = log.read(model.frame.from_free(y) + model.frame.lift)
            # With no stated noise, the readings may be exact.
            signal = log.in_sigmas(log.readings - background) if log.has_noise else math.inf
            accuracy = min(max(_ERROR_IN_SIGMAS / max(signal, 1), ACCURACY), KERNEL_ACCURACY)
            for place, own in log.kernels(solvers.adjoint, accuracy):
                kernels[:, *place] = self._numbering.gathered(own)
            with all_or_none(self._handle.comm):
                survey = self._survey(kernels, background)
            return Centre(loads, y if model.setup.equation else None, table, background, survey)

        with self._handle.for_point_sources().linearized(self._options, u, guess) as linear:
            return linear.with_solvers(self._options, respond)

    def _survey(self, kernels: Array, background: Array) -> Survey | None:
        """Only rank 0 has one. Does not communicate."""
        if self._domain is None:
            return None
        log = self._log
        steps = log.mixing, log.lengths, log.times is not None
        survey = Survey(self._domain, kernels, *steps, log.readings - background, log.precisions)
        if not survey.resolution:
            raise InputError("no sensor that has a reading sees any place where a source may be")
        return survey
