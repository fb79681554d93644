"""The choice of β by a limit on the support."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from dualsparse._api.problem import Problem, handle_of
from dualsparse._api.solution import Solution, answer_of
from dualsparse._api.solve import solve_from
from dualsparse._driver.signals import held_signals
from dualsparse._errors import ConvergenceError, InputError
from dualsparse._parallel import all_or_none, global_max
from dualsparse._searches.walker import Walker

_STRIDE = 0.7  # between the values of β that are scanned
_LOWEST = 1e-4  # share of β_max at which the scan ends
_RESOLUTION = 1e-3  # relative, of the β found
_TIGHT = 1e-8  # the tol at which the budget is confirmed


@dataclass(frozen=True)
class Placement:
    """What `fit_budget` found."""

    beta: float
    solution: Solution  # at that β
    refitted: Solution | None  # on the same support with β = 0, if asked for


def fit_budget(
    problem: Problem,
    *,
    share: float | None = None,
    pieces: int | None = None,
    refit: bool = False,
    **options: Any,
) -> Placement:
    """Lower a constant β from `beta_max` for as long as the support stays within a budget.

    Args:
        problem: its own β is not used.
        share: the largest share of the control region that the support may cover.
        pieces: the most actuators that there may be.
        refit: whether to optimise again on the support found, without the L¹ term, which shrinks
            the amplitudes.
        options: those of `solve`, except `checkpoint` and `raise_on_failure`.

    Raises:
        InputError: if no β meets the budget with a control other than zero.
    """
    walker = Walker(handle_of(problem), options | {"raise_on_failure": True})
    with all_or_none(walker.handle.comm):
        _check_budget(share, pieces)

    def fits(solution: Solution) -> bool:
        return (share is None or solution.support_share <= share) and (
            pieces is None or len(solution.actuators()) <= pieces
        )

    # A signal that comes between two solves interrupts the next.
    with held_signals(walker.handle.comm):
        top = _largest_useful_beta(walker)
        # Pieces merge as β falls, so a count that is too high at first may fit further down.
        found = _search(walker, fits, top, lambda s: share is None or s.support_share <= share)
        if found is None or (found := _confirmed(walker, fits, found, top)) is None:
            limits = {"share": share, "pieces": pieces}
            budget = ", ".join(f"{k}={limit}" for k, limit in limits.items() if limit is not None)
            raise InputError(
                f"no beta meets the budget ({budget}) with a control other than zero; the search "
                f"went down from beta = {abs(top):.3g}. Widen the budget, or check the target and "
                "the bounds"
            )
        beta, solution = found
        return Placement(beta, solution, _refitted(walker, solution) if refit else None)


def _check_budget(share: Any, pieces: Any) -> None:
    if share is None and pieces is None:
        raise InputError("a budget needs share=, pieces= or both")
    if share is not None and not (isinstance(share, Real) and 0 < float(share) <= 1):
        raise InputError(f"share must lie in (0, 1], not {share!r}")
    if pieces is not None and not (isinstance(pieces, Integral) and int(pieces) >= 1):
        raise InputError(f"pieces must be a positive integer, not {pieces!r}")


def _refitted(walker: Walker, solution: Solution) -> Solution:
    """The optimum on the support for β = 0, unless that tracks worse.

    It can, where the L² cost outweighs the L¹ term, or where a `dual` control relies on its
    ripples outside the support.
    """
    refitted = solve_from(walker.handle.confined(answer_of(solution)), walker.settings, None)
    return refitted if refitted.tracking_error <= solution.tracking_error else solution


def _largest_useful_beta(walker: Walker) -> float:
    handle = walker.handle
    if math.isfinite(top := handle.beta_max(walker.settings.petsc_options)):
        return top
    least = answer_of(solve_from(handle.confined(None), walker.settings, None))
    return 2 * global_max(handle.comm, np.abs(least.fields.adjoint[least.layout.controlled]))


def _confirmed(
    walker: Walker, fits: Callable[[Solution], bool], found: tuple[float, Solution], top: float
) -> tuple[float, Solution] | None:
    """The search ends where a node is about to join the support, and a loose solve may miss it."""
    if walker.settings.tol <= _TIGHT:
        return found
    beta, step = found[0], _RESOLUTION
    while beta <= top:
        try:
            solution = walker.solve(beta, tol=_TIGHT, method="auto")
        except ConvergenceError as error:
            if error.solution is None or error.solution.status not in ("stalled", "max_iterations"):
                raise
            handle = walker.handle.replace(beta=beta)
            solution = solve_from(handle, walker.settings, answer_of(error.solution))
        if fits(solution):
            return (beta, solution) if solution.support_share else None
        beta, step = beta * (1 + step), 2 * step
    return None


def _search(
    walker: Walker,
    fits: Callable[[Solution], bool],
    top: float,
    may_fit_lower: Callable[[Solution], bool],
) -> tuple[float, Solution] | None:
    """The lower end of the highest range of β in which a control other than zero fits."""
    good: tuple[float, Solution] | None = None
    for beta in (top * _STRIDE ** np.arange(math.log(_LOWEST, _STRIDE))).tolist():
        solution = walker.solve(beta)
        if fits(solution):
            good = beta, solution
            continue
        while good is not None and good[0] > beta * (1 + _RESOLUTION):
            middle = math.sqrt(good[0] * beta)
            if fits(trial := walker.solve(middle)):
                good = middle, trial
            else:
                beta = middle
        if (good is not None and good[1].support_share) or not may_fit_lower(solution):
            break
        good = None
    return good if good is not None and good[1].support_share else None
