"""Solves for one β after another."""

import copy
import dataclasses
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, Self

from dualsparse._api.handle import Handle
from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._api.solve import settings_from, solve_from, starting_answer
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.model import Model
from dualsparse._assembly.starts import combined
from dualsparse._driver.signals import held_signals
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none
from dualsparse._searches.deadline import Deadline

_POINTS = 3
_LARGEST_AMPLIFICATION = 8.0  # equal steps give 7

# A control that the state's bounds force tends to the least that meets them, without arriving.
_SETTLED = 100.0


class Trial[S: Outcome](NamedTuple):
    level: float
    solution: S


class WarmSolver[S: Outcome]:
    """Each solve starts from a guess made of the last few solutions."""

    def __init__(
        self, handle: Handle[S], options: dict[str, Any], shape: Array | None = None
    ) -> None:
        """`options` are those of `solve`. With a `Model.shape`, each β is a level times that."""
        if options.get("checkpoint") is not None:
            raise InputError("checkpoint holds one problem, not several beta; save each solution")
        self.handle, self.settings, self.shape = handle, settings_from(options), shape
        with all_or_none(handle.comm):
            self.settings = self.settings.checked()
        self.latest = starting_answer(handle, options.get("start"), self.settings.petsc_options)
        self.deadline = Deadline(handle.comm, self.settings.time_limit)
        # It hears of each trial that could be a search's answer, if there is a time limit.
        self.on_trial: Callable[[Trial[S]], None] = lambda _: None
        self._limits = handle.model.system.constraints
        self._known: list[tuple[float, Answer]] = []

    def on(self, model: Model, start: Answer | None = None) -> Self:
        """A solver for another model on the same set-up. It knows no earlier solutions."""
        other = copy.copy(self)
        vars(other).update(handle=self.handle.with_model(model), latest=start, _known=[])
        return other

    def at(self, beta: Any) -> Handle[S]:
        if self.shape is None:
            return self.handle.replace(beta=beta)
        return self.handle.with_model(self.handle.model.at_level(beta, self.shape))

    def highest_useful_level(self) -> float:
        """One from which on the control no longer changes."""
        model = self.handle.model
        if math.isfinite(top := self.handle.beta_max(self.settings.petsc_options, self.shape)):
            return top
        # Some control acts at any level: the bounds force it, or the shape makes it free.
        if model.system.constraints.exist:
            level = 0.0 if model.observed_size or model.system.cost.alpha else 1.0  # some cost
            return _SETTLED * model.balancing_level(answer_of(self.solve(level)), self.shape)
        least = self.on(model.confined(model.unpriced(self.shape))).solve(0.0)
        return 2 * model.largest_adjoint(answer_of(least), self.shape)

    def trial(self, level: float) -> Trial[S]:
        return Trial(level, self.solve(level))

    def solve(self, beta: Any, start: Answer | None = None, **changes: Any) -> S:
        """`changes` override the settings for this solve."""
        time_limit, is_late = self.deadline.next_solve()
        settings = dataclasses.replace(self.settings, time_limit=time_limit, **changes)
        with held_signals(self.handle.comm) as signals:
            solution = solve_from(
                self.at(beta), settings, start or self._guess(beta), None, is_late
            )
            if solution.status == "interrupted":
                signals.answer()
        self.latest = answer_of(solution)
        has_all_limits = self.handle.model.system.constraints is self._limits
        if time_limit is not None and has_all_limits and settings.tol <= self.settings.tol:
            self.on_trial(Trial(beta, solution))
        if isinstance(beta, Real):
            others = [known for known in self._known if known[0] != float(beta)]
            self._known = [*others, (float(beta), self.latest)][-_POINTS:]
        else:
            self._known = []
        return solution

    def _guess(self, beta: Any) -> Answer | None:
        """Polynomial extrapolation in β, from as many solutions as keeps it tame."""
        if not isinstance(beta, Real):
            return self.latest
        known, at = self._known, float(beta)
        while len(known) > 1:
            betas = [value for value, _ in known]
            weights = [math.prod((at - b) / (a - b) for b in betas if b != a) for a in betas]
            if sum(map(abs, weights)) <= _LARGEST_AMPLIFICATION:
                return combined(weights, [answer for _, answer in known])
            known = known[1:]
        return self.latest
