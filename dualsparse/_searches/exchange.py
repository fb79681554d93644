"""A better set of candidates than the path over β has found.

A high β favours those that move the state most, and they may all lie together. So sets are compared
here at a β so low that only the fit counts.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dualsparse._api.outcome import answer_of
from dualsparse._assembly.answer import Answer
from dualsparse._errors import ConvergenceError, InfeasibleError
from dualsparse._searches.warm_solver import Trial, WarmSolver

_LEVEL = 1e-3  # of the highest useful one
_ROUGH_TOL = 1e-3
_DROPPED = 1 / 3  # the share of the surplus that leaves in one round
_LEAVERS = 3  # that are tried for each newcomer
_MOST_SWAPS, _MOST_SWAPS_IN_A_SERIES = 40, 9  # that are tried
_GAIN = 0.99  # a swap must leave no more than this share of the objective
_WORTHWHILE = 0.8  # and the new set no more than this share of the old one's error


class _Choice(NamedTuple):
    names: list[str]  # those in use, strongest first
    objective: float
    error: float
    entry_levels: dict[str, float]  # for each candidate, the level below which it would join


_UNUSABLE = _Choice([], math.inf, math.inf, {})


def improved(
    solver: WarmSolver, found: Trial, count: int, top: float
) -> tuple[WarmSolver, Trial] | None:
    """At most `count` candidates that fit far better than those found, and a solver on them."""
    model, level = solver.handle.model, _LEVEL * top
    # Limits make each solve far dearer, so they count only in the last comparison.
    judge = _Judge(solver.on(model.without_limits()), level)
    first = [str(actuator.name) for actuator in found.solution.actuators()]
    old, new = judge(first), judge(list(model.layout.sites.names))
    if not _is_far_better(new, old):
        return None
    while (surplus := len(new.names) - count) > 0:
        new = judge(new.names[: -math.ceil(_DROPPED * surplus)])
    start = min(old, new, key=lambda choice: choice.objective)
    swaps = _MOST_SWAPS if model.frame is model.layout else _MOST_SWAPS_IN_A_SERIES
    *_, new = start, *islice(_swaps(judge, start, count), swaps)
    if model.system.constraints.exist and _is_far_better(new, old):
        judge = _Judge(solver, level)
        old, new = judge(first), judge(new.names)
    if not _is_far_better(new, old):
        return None
    chosen = judge.confined(new.names)
    return chosen, chosen.trial(level)


class _Judge:
    def __init__(self, solver: WarmSolver, level: float) -> None:
        self._solver, self.level = solver, level
        self._latest: Answer | None = None
        self._known: dict[frozenset[str], _Choice] = {}

    def confined(self, names: list[str]) -> WarmSolver:
        model = self._solver.handle.model
        return self._solver.on(model.confined(model.named(names)), self._latest)

    def __call__(self, names: list[str]) -> _Choice:
        if (key := frozenset(names)) not in self._known:
            self._known[key] = self._solved(names)
        return self._known[key]

    def _solved(self, names: list[str]) -> _Choice:
        tol = max(self._solver.settings.tol, _ROUGH_TOL)
        try:
            solution = self.confined(names).solve(self.level, tol=tol)
        except InfeasibleError:
            return _UNUSABLE
        except ConvergenceError as error:
            if error.solution is None or error.solution.status not in ("stalled", "max_iterations"):
                raise
            return _UNUSABLE
        self._latest = answer_of(solution)
        used = [str(actuator.name) for actuator in solution.actuators()]
        if not set(used) <= set(names):  # their bounds keep others on
            return _UNUSABLE
        entry_levels = self._solver.handle.model.entry_levels(self._latest, self._solver.shape)
        return _Choice(used, solution.objective, solution.tracking_error, entry_levels)

    def newcomers(self, choice: _Choice) -> list[str]:
        """The most wanted first; of equals, the first given."""
        entry_levels = choice.entry_levels
        wanted = [
            name
            for name in entry_levels
            if name not in choice.names and entry_levels[name] > self.level
        ]
        return sorted(wanted, key=lambda name: -float(f"{entry_levels[name]:.2e}"))


def _swaps(judge: _Judge, best: _Choice, count: int) -> Iterator[_Choice]:
    """The best so far, after each trial: one candidate joins, and a weak one leaves."""
    while True:
        before = best
        for newcomer in judge.newcomers(before):
            wider = judge([*before.names, newcomer]).names
            leavers = [name for name in reversed(wider) if name != newcomer]
            for leaver in leavers[:_LEAVERS] if len(wider) > count else [""]:
                trial = judge([name for name in wider if name != leaver])
                best = trial if trial.objective < _GAIN * best.objective else best
                yield best
            if best is not before:
                break
        else:
            return


def _is_far_better(new: _Choice, old: _Choice) -> bool:
    return old is not _UNUSABLE and new.error < _WORTHWHILE * old.error
