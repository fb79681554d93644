"""What the searches return."""

from collections.abc import Callable
from dataclasses import dataclass

from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._searches.warm_solver import Trial, WarmSolver


@dataclass(frozen=True)
class Placement[S: Outcome]:
    """What `fit_budget` or `fit_noise` found."""

    beta: float  # with a shape, the level that multiplies it
    solution: S  # at that β
    refitted: S | None  # on the same support without the L¹ term, if asked for
    complete: bool = True  # false if `time_limit` ended the search

    def __repr__(self) -> str:
        refitted = "" if self.refitted is None else f"\nRefitted: {self.refitted}"
        cut_short = "" if self.complete else ", from a search that time_limit cut short"
        return f"Placement at beta = {self.beta:.6g}{cut_short}: {self.solution}{refitted}"


class Best[S: Outcome]:
    """The best trial so far, which is the answer if the time runs out."""

    def __init__(
        self, solver: WarmSolver[S], holds: Callable[[S], bool], merit: Callable[[Trial[S]], float]
    ) -> None:
        """It counts only solutions for which the search's condition `holds`."""
        self._deadline, self._holds, self._merit = solver.deadline, holds, merit
        self._trial: Trial[S] | None = None
        self._is_final, solver.on_trial = False, self._consider

    def _consider(self, trial: Trial[S]) -> None:
        is_better = self._trial is None or self._merit(trial) > self._merit(self._trial)
        if not self._is_final and is_better and self._holds(trial.solution):
            self._trial = trial

    def placement(
        self,
        search: Callable[[], tuple[WarmSolver[S], Trial[S]]],
        refit: Callable[[WarmSolver[S], Trial[S]], S] | None,
    ) -> Placement[S]:
        """What the search finds. With no time left for the refit, the solution stands in for it."""
        refitted = None
        with self._deadline.ending_search(lambda: self._trial is not None):
            solver, self._trial = search()
            self._is_final = True
            refitted = refit(solver, self._trial) if refit else None
        assert self._trial is not None
        if refit and refitted is None:
            refitted = self._trial.solution
        return Placement(*self._trial, refitted, complete=not self._deadline.is_missed)


def on_support(solver: WarmSolver, solution: Outcome) -> WarmSolver:
    """A solver that holds the control at rest off the solution's support."""
    model = solver.handle.model
    return solver.on(model.confined(model.support(answer_of(solution))))


def better[S: Outcome](refitted: S, solution: S, tol: float = 0.0) -> S:
    """The refit, unless it tracks worse by more than this share.

    It can, where the L² cost outweighs the L¹ term, or where a `dual` control relies on its
    ripples outside the support.
    """
    return refitted if refitted.tracking_error <= (1 + tol) * solution.tracking_error else solution
