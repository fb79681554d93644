"""Searches for a limit on the support, which moves with β in jumps and not always one way."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._arguments import positive_number
from dualsparse._errors import ConvergenceError, InputError
from dualsparse._searches.warm_solver import Trial, WarmSolver

LOWEST = 1e-4  # share of β_max at which a search ends

_STRIDE = 0.7  # between the values of β that are scanned
_RESOLUTION = 1e-3  # relative, of the β found
_TIGHT = 1e-8  # the tol at which the budget is confirmed


@dataclass(frozen=True)
class Budget:
    share: float | None
    pieces: int | None
    total: float | None

    def check(self) -> None:
        """Does not communicate."""
        share, pieces, total = self.share, self.pieces, self.total
        if share is None and pieces is None and total is None:
            raise InputError("a budget needs share=, pieces=, total= or several of them")
        if share is not None and not (isinstance(share, Real) and 0 < float(share) <= 1):
            raise InputError(f"share must lie in (0, 1], not {share!r}")
        if pieces is not None and not (isinstance(pieces, Integral) and int(pieces) >= 1):
            raise InputError(f"pieces must be a positive integer, not {pieces!r}")
        if total is not None:
            positive_number(total, "total")

    def fits(self, solution: Outcome) -> bool:
        return self.may_fit_lower(solution) and (
            self.pieces is None or len(solution.actuators()) <= self.pieces
        )

    def may_fit_lower(self, solution: Outcome) -> bool:
        """Pieces merge or leave as β falls, so a count that is too high may fit further down."""
        return (self.share is None or solution.support_share <= self.share) and (
            self.total is None or answer_of(solution).total() <= self.total
        )

    def __str__(self) -> str:
        return ", ".join(f"{name}={most}" for name, most in vars(self).items() if most is not None)


def sharp_trial(solver: WarmSolver, level: float) -> Trial:
    """With α = 0, `tol` refers to the gap, which is quadratic in the error of the control.

    A loose solve then has a support that is far too wide, so this one squares `tol`.
    """
    tol = solver.settings.tol
    if solver.handle.model.system.cost.alpha or tol <= _TIGHT:
        return solver.trial(level)
    return _tight_trial(solver, level, max(tol**2, _TIGHT))


def _tight_trial(solver: WarmSolver, level: float, tol: float) -> Trial:
    """At the user's own `tol` if this one is out of reach."""
    try:
        return Trial(level, solver.solve(level, tol=tol, method="auto"))
    except ConvergenceError as error:
        if error.solution is None or error.solution.status not in ("stalled", "max_iterations"):
            raise
        return Trial(level, solver.solve(level, answer_of(error.solution)))


def levels(top: float) -> list[float]:
    return [top * _STRIDE**step for step in range(math.ceil(math.log(LOWEST, _STRIDE)))]


def narrowed(solver: WarmSolver, budget: Budget, good: Trial, bad: Trial) -> tuple[Trial, Trial]:
    """Two close levels between these, of which the higher fits and the lower does not."""
    while good.level > bad.level * (1 + _RESOLUTION):
        middle = sharp_trial(solver, math.sqrt(good.level * bad.level))
        good, bad = (middle, bad) if budget.fits(middle.solution) else (good, middle)
    return good, bad


def first_range(solver: WarmSolver, budget: Budget, top: float) -> Trial | None:
    """The lower end of the highest range of β in which a control other than zero fits."""
    good: Trial | None = None
    for level in levels(top):
        trial = sharp_trial(solver, level)
        if budget.fits(trial.solution):
            good = trial
            continue
        if good is not None:
            good, _ = narrowed(solver, budget, good, trial)
        if (good and good.solution.support_share) or not budget.may_fit_lower(trial.solution):
            break
        good = None
    return good


def confirmed(solver: WarmSolver, budget: Budget, found: Trial, top: float) -> Trial | None:
    """A search ends where a node is about to join the support, and a loose solve may miss it."""
    if solver.settings.tol <= _TIGHT:
        return found
    level, step = found.level, _RESOLUTION
    while level <= top:
        if budget.fits((trial := _tight_trial(solver, level, _TIGHT)).solution):
            return trial
        level, step = level * (1 + step), 2 * step
    return None
