"""The choice of β by the noise in the data: the discrepancy principle."""

import math
from functools import partial
from typing import Any

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.outcome import Outcome
from dualsparse._driver.signals import held_signals
from dualsparse._errors import InputError
from dualsparse._searches.crossing import Limit, crossing
from dualsparse._searches.placement import Best, Placement, better, on_support
from dualsparse._searches.warm_solver import Trial, WarmSolver

_LOWEST = 1e-4  # share of the first guess at which the search gives up


def fit_noise[S: Outcome](
    problem: AnyProblem[S],
    *,
    noise: float | None = None,
    shape: Any = None,
    refit: bool = False,
    **options: Any,
) -> Placement[S]:
    """The sparsest control that explains the data: the largest β whose misfit noise can cause.

    If noise alone explains the data, the control is zero.

    Args:
        problem: its own β is not used. Its `Sensors` have their `sigma`, or the weights 1/σ².
        noise: with a region, the RMS error of the target. With `Sensors` of equal weights, their
            standard deviation σ, if the weights do not give it.
        shape: a field; β is a level times this. Default: the visibility with `Sensors`, else 1.
        refit: whether to optimise again on the support found, without the L¹ term, which shrinks
            the amplitudes.
        options: those of `solve`, except `checkpoint` and `raise_on_failure`. `time_limit` is for
            the whole search, which then gives the best placement so far, with a warning.

    Raises:
        InputError: if no level explains the data.
    """
    handle = handle_of(problem)
    solver = WarmSolver(handle, options | {"raise_on_failure": True}, handle.model.shape(shape))
    plausible = handle.model.plausible_error(noise)
    if shape is None and handle.model.has_sensors:
        solver.shape = handle.visibility(solver.settings.petsc_options).of_sites
    limit = Limit(lambda solution: solution.tracking_error**2, plausible**2, power=2)

    best = Best(solver, limit.holds, merit=lambda trial: trial.level)
    # A signal that comes between two solves interrupts the next.
    with held_signals(handle.comm):
        return best.placement(partial(_search, solver, limit), _refitted if refit else None)


def _search(solver: WarmSolver, limit: Limit) -> tuple[WarmSolver, Trial]:
    plausible = math.sqrt(limit.most)
    found = solver.trial(solver.highest_useful_level())
    if not limit.holds(found.solution) and found.level > 0:
        # It is right if the data are exact, and the control keeps one support.
        guess = found.level * plausible / found.solution.tracking_error
        found = crossing(solver, limit, found, guess, _LOWEST * guess)
    level, solution = found
    if not limit.holds(solution):
        raise InputError(
            f"no level of beta explains the data: at {level:.3g} the misfit is still "
            f"{solution.tracking_error / plausible:.3g} times what noise can cause. The model "
            "or the noise level is wrong; check also that the bounds and alpha allow a strong "
            "enough source, and that the mesh is fine enough"
        )
    return solver, found


def _refitted[S: Outcome](solver: WarmSolver[S], found: Trial[S]) -> S:
    return better(on_support(solver, found.solution).solve(0.0), found.solution)
