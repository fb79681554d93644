"""The choice of a given number of candidates."""

from dualsparse._api.outcome import answer_of
from dualsparse._searches.scan import Budget, levels, narrowed, sharp_trial
from dualsparse._searches.warm_solver import Trial, WarmSolver

_TIE = 1e-3  # entry levels that differ by less than this share count as equal


def select(
    solver: WarmSolver, budget: Budget, count: int, top: float
) -> tuple[WarmSolver, Trial | None]:
    """The lowest level found with `count` candidates, and the solver on which it was found.

    Candidates that join together, as in a symmetric part, can make the count jump past that. Those
    that are too many are then held at zero, and the search goes on without them.
    """
    scanned = levels(top)
    while True:
        good, bad = _last_edge(solver, budget, count, scanned)
        if good is None or bad is None or not budget.may_fit_lower(bad.solution):
            return solver, good
        if len(chosen := _names(good)) == count:
            return solver, good
        tied = [name for name in _names(bad) if name not in chosen]
        model = solver.handle.model
        while len(chosen) < count:
            chosen.append(_most_useful(solver, chosen, tied))
            tied.remove(chosen[-1])
        solver = solver.on(model.confined(~model.named(tied)))
        scanned = [good.level, *(level for level in scanned if level < good.level)]


def _last_edge(
    solver: WarmSolver, budget: Budget, count: int, scanned: list[float]
) -> tuple[Trial | None, Trial | None]:
    """The two sides of the lowest place where the budget breaks.

    An early candidate is often a compromise that leaves once better ones have joined, so the scan
    goes on until there are far too many.
    """
    good = bad = None
    for level in scanned:
        trial = sharp_trial(solver, level)
        if budget.fits(trial.solution):
            good, bad = trial, None
            continue
        bad = bad or trial
        if len(_names(trial)) > 2 * count + 2 or not budget.may_fit_lower(trial.solution):
            break
    return narrowed(solver, budget, good, bad) if good and bad else (good, bad)


def _most_useful(solver: WarmSolver, chosen: list[str], tied: list[str]) -> str:
    """The one that is wanted most once the chosen do their best; of equals, the first given."""
    model = solver.handle.model
    best = solver.on(model.confined(model.named(chosen))).solve(0.0)
    entry_levels = model.entry_levels(answer_of(best), solver.shape)
    strongest = max(entry_levels[name] for name in tied)
    return next(
        name
        for name in entry_levels
        if name in tied and entry_levels[name] >= (1 - _TIE) * strongest
    )


def _names(trial: Trial) -> list[str]:
    return [str(actuator.name) for actuator in trial.solution.actuators()]
