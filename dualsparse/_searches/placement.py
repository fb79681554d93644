"""What the searches return."""

from dataclasses import dataclass

from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._searches.walker import Walker


@dataclass(frozen=True)
class Placement[S: Outcome]:
    """What `fit_budget` or `fit_noise` found."""

    beta: float  # with a shape, the level that multiplies it
    solution: S  # at that β
    refitted: S | None  # on the same support without the L¹ term, if asked for

    def __repr__(self) -> str:
        refitted = "" if self.refitted is None else f"\nRefitted: {self.refitted}"
        return f"Placement at beta = {self.beta:.6g}: {self.solution}{refitted}"


def on_support(walker: Walker, solution: Outcome) -> Walker:
    """A walker that holds the control at rest off the solution's support."""
    model = walker.handle.model
    return walker.on(model.confined(model.support(answer_of(solution))))


def better[S: Outcome](refitted: S, solution: S) -> S:
    """The refit, unless it tracks worse.

    It can, where the L² cost outweighs the L¹ term, or where a `dual` control relies on its
    ripples outside the support.
    """
    return refitted if refitted.tracking_error <= solution.tracking_error else solution
