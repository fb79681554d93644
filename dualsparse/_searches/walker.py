"""Solves for one β after another."""

import dataclasses
import math
from numbers import Real
from typing import Any

from dualsparse._api.handle import Handle
from dualsparse._api.solution import Solution, answer_of
from dualsparse._api.solve import settings_from, solve_from, starting_answer
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.fields import Field
from dualsparse._driver.signals import held_signals
from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none

_EXTRAPOLATED = ("control", "state", "iterate_y", "iterate_p", "lam", "M_mu")
_POINTS = 3
_LARGEST_AMPLIFICATION = 8.0  # equal steps give 7


class Walker:
    """Each solve starts from a guess made of the last few solutions."""

    def __init__(self, handle: Handle, options: dict[str, Any]) -> None:
        """`options` are those of `solve`."""
        if options.get("checkpoint") is not None:
            raise InputError("checkpoint holds one problem, not several beta; save each solution")
        self.handle, self.settings = handle, settings_from(options)
        with all_or_none(handle.comm):
            self.settings = self.settings.checked()
        self._latest = starting_answer(handle, options.get("start"))
        self._known: list[tuple[float, Answer]] = []

    def solve(self, beta: Field, **changes: Any) -> Solution:
        """`changes` override the settings for this solve."""
        settings = dataclasses.replace(self.settings, **changes)
        with held_signals(self.handle.comm) as signals:
            solution = solve_from(self.handle.replace(beta=beta), settings, self._guess(beta))
            if solution.status == "interrupted":
                signals.answer()
        self._latest = answer_of(solution)
        if isinstance(beta, Real):
            others = [known for known in self._known if known[0] != float(beta)]
            self._known = [*others, (float(beta), self._latest)][-_POINTS:]
        else:
            self._known = []
        return solution

    def _guess(self, beta: Field) -> Answer | None:
        """Polynomial extrapolation in β, from as many solutions as keeps it tame."""
        if not isinstance(beta, Real):
            return self._latest
        known, at = self._known, float(beta)
        while len(known) > 1:
            betas = [value for value, _ in known]
            weights = [math.prod((at - b) / (a - b) for b in betas if b != a) for a in betas]
            if sum(map(abs, weights)) <= _LARGEST_AMPLIFICATION:
                return _combined(weights, [answer for _, answer in known])
            known = known[1:]
        return self._latest


def _combined(weights: list[float], answers: list[Answer]) -> Answer:
    terms = list(zip(weights, answers, strict=True))
    changes: dict[str, Any] = {
        name: sum(weight * getattr(answer.fields, name) for weight, answer in terms)
        for name in _EXTRAPOLATED
    }
    last = answers[-1]
    return dataclasses.replace(last, fields=dataclasses.replace(last.fields, **changes))
