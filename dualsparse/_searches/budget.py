"""The choice of β by a limit on the control."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._assembly.model import TOTAL
from dualsparse._driver.signals import Hold, held_signals
from dualsparse._errors import InfeasibleError, InputError
from dualsparse._parallel import all_or_none
from dualsparse._searches.crossing import Limit, crossing
from dualsparse._searches.nonlinear_shortlist import best_sets
from dualsparse._searches.placement import Best, Placement, better, on_support
from dualsparse._searches.scan import LOWEST, Budget, confirmed, first_range, sharp_trial
from dualsparse._searches.search_monitor import SearchMonitor
from dualsparse._searches.shortlist import Request
from dualsparse._searches.warm_solver import Trial, WarmSolver

_LOOSEST = 1e-3  # tol for a total, as that share of it may stay unspent
_CHOICE_SECONDS = 10.0  # for the search among candidates; `choose` is there for a longer one


def fit_budget[S: Outcome](
    problem: AnyProblem[S],
    *,
    share: float | None = None,
    pieces: int | None = None,
    total: float | None = None,
    shape: Any = None,
    refit: bool = False,
    **options: Any,
) -> Placement[S]:
    """Lower β from `beta_max` for as long as the control stays within a budget.

    Args:
        problem: its own β is not used.
        share: the largest share of the control region that the support may cover.
        pieces: the most actuators that there may be. With `Candidates`, it takes the set that is
            best without the L¹ term, by the search of `choose`, and holds the others at zero.
        total: the most that ∫|u| may be. In a series it is summed over the steps, with their
            lengths or weights. Alone, on a "lumped" problem and without a shape, it is one
            constraint: the control is the best for that total, and `beta` is its price.
        shape: a field; β is a level times this. Default: 1.
        refit: whether to optimise again on the support found, without the L¹ term, which shrinks
            the amplitudes. The refit keeps to `total` too.
        options: those of `solve`, except `checkpoint` and `raise_on_failure`. `time_limit` is for
            the whole search, which then gives the best placement so far, with a warning.

    Raises:
        InputError: if no β meets the budget with a control other than zero.
    """
    handle, budget = handle_of(problem), Budget(share, pieces, total)
    solver = WarmSolver(handle, options | {"raise_on_failure": True}, handle.model.shape(shape))
    with all_or_none(handle.comm):
        budget.check()

    best = Best(
        solver,
        holds=lambda solution: bool(solution.support_share) and budget.fits(solution),
        merit=lambda trial: -trial.solution.tracking_error,
    )
    # A signal that comes between two solves interrupts the next.
    with held_signals(handle.comm) as signals:
        refitting = partial(_refitted, total=total) if refit else None
        return best.placement(partial(_search, solver, budget, shape, signals), refitting)


def _search(
    solver: WarmSolver, budget: Budget, shape: Any, signals: Hold
) -> tuple[WarmSolver, Trial]:
    model = solver.handle.model
    if budget.pieces is not None and model.has_candidates:
        names, budget = _best_candidates(solver, budget, signals), Budget(None, None, budget.total)
        solver = solver.on(model.confined(model.named(names)), solver.latest)
        if budget.total is None:
            return solver, _using_all(solver, len(names))
    is_constraint = shape is None and model.system.cost.lumps_mass and model.observed_size > 0
    if is_constraint and budget.total is not None and budget.share is budget.pieces is None:
        return solver, _best_for_total(solver, budget, budget.total)
    top = solver.highest_useful_level()
    found = _scanned(solver, budget, top)
    if found is None and model.system.constraints.exist:
        found = _on_unlimited_support(solver, budget)
    if found is None:
        raise InputError(
            f"no beta meets the budget ({budget}) with a control other than zero; the search "
            f"went down from beta = {abs(top):.3g}. Widen the budget, or check the target and "
            "the bounds"
        )
    return found


def _best_candidates(solver: WarmSolver, budget: Budget, signals: Hold) -> tuple[str, ...]:
    model, settings = solver.handle.model, solver.settings
    handle = solver.at(0.0 if model.observed_size or model.system.cost.alpha else 1.0)
    if budget.total is not None:
        handle = handle.with_model(handle.model.with_total(_spendable(solver, budget.total)))
    allowed = math.inf if settings.time_limit is None else settings.time_limit / 2
    monitor = SearchMonitor(None, allowed, settings.progress, _CHOICE_SECONDS)
    try:
        found = best_sets(
            handle, settings, Request(budget.pieces, share=budget.share), monitor, signals
        )
    except InfeasibleError as error:
        raise InfeasibleError(f"no beta meets the budget ({budget}): {error}") from None
    if not (names := found.sets[0][0]):
        raise _needless(budget)
    if not (found.is_proved or found.is_complete or signals.agree()):
        solver.deadline.is_missed |= allowed < _CHOICE_SECONDS
        warnings.warn(
            f"these {len(names)} candidates are the best that were found in the time, but are not "
            "proved the best. dualsparse.choose can search for longer, and gives a bound",
            stacklevel=5,
        )
    return names


def _using_all(solver: WarmSolver, count: int) -> Trial:
    """At the lowest level of a search, unless even that is too dear for one of the candidates."""
    trial = sharp_trial(solver, LOWEST * solver.highest_useful_level())
    return trial if len(trial.solution.actuators()) == count else sharp_trial(solver, 0.0)


def _needless(budget: Budget) -> InputError:
    return InputError(
        f"no beta meets the budget ({budget}) with a control other than zero, as none helps. "
        "Check the target and the bounds"
    )


def _best_for_total(solver: WarmSolver, budget: Budget, total: float) -> Trial:
    """The constraint's price is the β at which the L¹ term would spend as much."""
    try:
        solver, solution = _within_total(solver, total)
    except InfeasibleError as error:
        raise InfeasibleError(f"no beta meets the budget ({budget}): {error}") from None
    if not solution.support_share:
        raise _needless(budget)
    price = solution.constraints[TOTAL].price
    if solver.handle.model.system.cost.is_shared or not price:
        return Trial(price, solution)
    solver.on_trial(Trial(price, solution))  # the answer, if the time runs out now
    # The same control, with the objective that it has at that β.
    answer = answer_of(solution)
    rows = answer.rows | {TOTAL: replace(answer.rows[TOTAL], multipliers=np.zeros(1))}
    tol = min(solver.settings.tol, _LOOSEST)
    return Trial(price, solver.solve(price, replace(answer, rows=rows), method="auto", tol=tol))


def _spendable(solver: WarmSolver, total: float) -> float:
    """A constraint holds to `tol`, and a budget must hold exactly."""
    return total * (1 - min(solver.settings.tol, _LOOSEST))


def _within_total[S: Outcome](solver: WarmSolver[S], total: float) -> tuple[WarmSolver[S], S]:
    """Without the L¹ term."""
    solver = solver.on(solver.handle.model.with_total(_spendable(solver, total)), solver.latest)
    return solver, solver.solve(0.0, method="auto", tol=min(solver.settings.tol, _LOOSEST))


def _scanned(solver: WarmSolver, budget: Budget, top: float) -> tuple[WarmSolver, Trial] | None:
    if budget.total is not None and budget.share is budget.pieces is None:
        found = _spending(solver, budget.total, solver.trial(top))
    elif (found := first_range(solver, budget, top)) and found.solution.support_share:
        found = confirmed(solver, budget, found, top)
    return (solver, found) if found and found.solution.support_share else None


def _on_unlimited_support(solver: WarmSolver, budget: Budget) -> tuple[WarmSolver, Trial] | None:
    """A limit that forces the control spreads it at a high β, even if the best never touches it."""
    model = solver.handle.model
    free = solver.on(model.without_limits())
    if (found := _scanned(free, budget, free.highest_useful_level())) is None:
        return None
    solver = on_support(solver, found[1].solution)
    try:
        trial = solver.trial(found[1].level)
    except InfeasibleError:
        return None
    return (solver, trial) if budget.fits(trial.solution) else None


def _spending(solver: WarmSolver, total: float, top: Trial) -> Trial | None:
    """The level below `top` at which the control uses up the total."""
    limit = Limit(lambda solution: answer_of(solution).total(), total, power=1)
    if not limit.holds(top.solution):
        return None
    return crossing(solver, limit, top, top.level / 2, LOWEST * top.level)


def _refitted[S: Outcome](solver: WarmSolver[S], found: Trial[S], total: float | None) -> S:
    """On the support, with as little of the L¹ term as the total allows."""
    if not solver.handle.model.observed_size:  # without a target, that term is all that counts
        return found.solution
    solver = on_support(solver, found.solution)
    refitted = solver.solve(0.0)
    if total is not None and answer_of(refitted).total() > total:
        if solver.handle.model.system.cost.lumps_mass:
            refitted = _within_total(solver, total)[1]
        else:
            refitted = (_spending(solver, total, found) or found).solution
    # Limits may leave it the same control, which then has the objective without the L¹ term.
    return better(refitted, found.solution, solver.settings.tol)
