"""The choice of β by a limit on the support."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from dualsparse._driver.path import PathWalker
from dualsparse._driver.signals import holding_signals
from dualsparse._driver.solve import solve
from dualsparse._errors import InputError
from dualsparse._parallel import Mask, all_or_none, global_max
from dualsparse._problem.problem import Problem
from dualsparse._results.solution import Solution

_STRIDE = 0.7  # between the values of β that are scanned
_LOWEST = 1e-4  # share of β_max at which the scan ends
_RESOLUTION = 1e-3  # relative, of the β found


@dataclass(frozen=True)
class Placement:
    """What `fit_budget` found."""

    beta: float
    solution: Solution  # at that β
    refitted: Solution | None  # on the same support with β = 0, if asked for


@holding_signals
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
    options = options | {"raise_on_failure": True}
    walker = PathWalker(problem, options)
    with all_or_none(problem._setup.nodes.comm):
        _check_budget(share, pieces)

    def fits(solution: Solution) -> bool:
        return (share is None or solution.support_share <= share) and (
            pieces is None or len(solution.actuators()) <= pieces
        )

    top = _largest_useful_beta(problem, options)
    # Pieces merge as β falls, so a count that is too high at first may fit further down.
    found = _search(walker, fits, top, lambda s: share is None or s.support_share <= share)
    if found is None:
        limits = {"share": share, "pieces": pieces}
        budget = ", ".join(f"{name}={limit}" for name, limit in limits.items() if limit is not None)
        raise InputError(
            f"no beta meets the budget ({budget}) with a control other than zero; the search went "
            f"down from beta = {abs(top):.3g}. Widen the budget, or check the target and the bounds"
        )
    beta, solution = found
    if not refit:
        return Placement(beta, solution, None)
    confined = _held_off(problem, solution._columns["sparse_control"] != 0)
    options.pop("start", None)
    return Placement(beta, solution, solve(confined, **options))


def _check_budget(share: Any, pieces: Any) -> None:
    if share is None and pieces is None:
        raise InputError("a budget needs share=, pieces= or both")
    if share is not None and not (isinstance(share, Real) and 0 < float(share) <= 1):
        raise InputError(f"share must lie in (0, 1], not {share!r}")
    if pieces is not None and not (isinstance(pieces, Integral) and int(pieces) >= 1):
        raise InputError(f"pieces must be a positive integer, not {pieces!r}")


def _held_off(problem: Problem, support: Mask) -> Problem:
    """The problem with β = 0, and the control as near to zero as it may be off the support."""
    nodes, lower, upper = problem._setup.nodes, problem._nodal["lower"], problem._nodal["upper"]
    rest = np.where(problem._setup.control.touched, np.clip(0, lower, upper), 0)
    lower, upper = (nodes.function(np.where(support, bound, rest)) for bound in (lower, upper))
    return problem.replace(beta=0.0, bounds=(lower, upper))


def _largest_useful_beta(problem: Problem, options: dict[str, Any]) -> float:
    top = problem.beta_max(petsc_options=options.get("petsc_options"))
    if math.isfinite(top):
        return top
    setup = problem._setup
    least = solve(_held_off(problem, np.zeros(setup.nodes.owned, dtype=bool)), **options)
    return 2 * global_max(setup.nodes.comm, np.abs(least._columns["adjoint"][setup.controlled]))


def _search(
    walker: PathWalker,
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
