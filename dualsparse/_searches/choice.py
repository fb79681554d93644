"""The best few candidates."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.handle import Handle
from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._api.solve import settings_from, solve_from
from dualsparse._arguments import check_integer, non_negative_number
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.candidates import CandidateSites
from dualsparse._assembly.model import Model
from dualsparse._driver.settings import Settings
from dualsparse._driver.signals import held_signals
from dualsparse._errors import ConvergenceError, InfeasibleError, InputError
from dualsparse._parallel import all_or_none
from dualsparse._searches.nonlinear_shortlist import best_sets
from dualsparse._searches.search_monitor import SearchMonitor
from dualsparse._searches.shortlist import ROUNDING, NoCountSuffices, Request

_DEFAULT_SECONDS = 50.0  # which leaves time for the PDE solves within a minute


@dataclass(frozen=True)
class Choice[S: Outcome]:
    """What `choose` found."""

    names: tuple[str, ...]  # in the order of the candidates
    solution: S  # with all others held at zero
    proved: bool  # whether no other set is better
    lower_bound: float  # on the objective of every set
    alternatives: list[tuple[tuple[str, ...], float]]  # the next best sets, with their objectives

    def __repr__(self) -> str:
        objective = self.solution.objective
        gap = 1 - self.lower_bound / objective if objective else 0.0
        claim = "proved the best" if self.proved else "not proved the best"
        lines = [
            f"Choice of {len(self.names)}, {claim}",
            f"  objective    {objective:<12.6g} {', '.join(self.names)}",
            *(f"  alternative  {value:<12.6g} {', '.join(x)}" for x, value in self.alternatives),
            f"  lower bound  {self.lower_bound:<12.6g} {'' if self.proved else f'{gap:.1%} less'}",
        ]
        if answer_of(self.solution).is_nonlinear:
            lines[-1] = "  lower bound  none, as the state is nonlinear; this is a local optimum"
        return "\n".join(line.rstrip() for line in lines)


def choose[S: Outcome](
    problem: AnyProblem[S],
    count: int | None = None,
    *,
    spacing: float | None = None,
    alternatives: int = 0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    tol: float = 1e-6,
    petsc_options: Mapping[str, Any] | None = None,
) -> Choice[S]:
    """Find the candidates with the least objective, within all limits. Call it on every rank.

    A search that a limit or a signal cuts short returns its best set, which is not `proved`.
    With a nonlinear state, no set is `proved`, and `lower_bound` is zero.

    Args:
        problem: one with `Candidates`. Its own α and β count.
        count: the most candidates to use. Default: the fewest that can keep the limits.
        spacing: the least distance between the centroids of two that are used.
        alternatives: how many of the next best sets to list.
        max_nodes: the most small problems to solve. Unlike time, it gives the same set every time.
        time_limit: seconds after which to stop. With neither limit, the search gets 50 s. The PDE
            solves and the first set are always finished.
        progress: whether rank 0 prints the best objective and the bound as they close in.
        tol: as for `solve`, for the solution on the chosen set.
        petsc_options: as for `solve`.

    Raises:
        InfeasibleError: if no such set keeps the limits. It says how many can, if that is known.
        ConvergenceError: if the search is cut short before it has a set that keeps the limits.
    """
    handle = handle_of(problem)
    comm, model = handle.comm, handle.model
    with all_or_none(comm):
        settings_from({"time_limit": time_limit}).checked()
        settings = settings_from({"tol": tol, "petsc_options": petsc_options}).checked()
        if not model.has_candidates:
            raise InputError(
                "choose needs control_on=Candidates(...); for a free field, use fit_budget"
            )
        for name, value in ("count", count), ("max_nodes", max_nodes):
            if value is not None:
                check_integer(value, name, least=1)
        check_integer(alternatives, "alternatives", least=0)
        spacing = None if spacing is None else non_negative_number(spacing, "spacing")
    if count is None and not model.system.constraints.exist:
        raise InputError("choose needs a count, as this problem has no limits that ask for any")

    request = Request(count, spacing, places=alternatives + 1)
    seconds = _DEFAULT_SECONDS if max_nodes is time_limit is None else math.inf
    monitor = SearchMonitor(max_nodes, time_limit, progress, seconds)
    with held_signals(comm) as signals:
        try:
            found = best_sets(handle, settings, request, monitor, signals)
        except NoCountSuffices as error:
            # This names the limits, if they are to blame.
            solve_from(handle, replace(settings, raise_on_failure=False), None)
            raise InfeasibleError(str(error)) from None
        signals.answer()
        (names, predicted), *others = found.sets
        chosen = handle.with_model(model.confined(model.named(names)))
        solution = _solved(chosen, settings, found.best)

    if spacing and count not in (None, 1):
        _warn_of_spacing(model, spacing)
    # The search has seen only the reduced problem, and the true one shows what that is worth.
    least = solution.objective - solution.gap
    miss = max(predicted - solution.objective, least - predicted, 0.0)
    bound = max(min(found.bound - miss, least), 0.0)
    # Where the optimum is not unique, the solve may do as well with fewer.
    acting = {actuator.name for actuator in solution.actuators()}
    used = tuple(name for name in names if name in acting)
    others = [(names, predicted) if each[0] == used else each for each in others]
    return Choice(used, solution, found.is_proved, bound, others)


def _warn_of_spacing(model: Model, spacing: float) -> None:
    """Millimetres on a mesh in metres would silently give one candidate."""
    sites = model.layout.sites
    assert isinstance(sites, CandidateSites)
    if 0 < (widest := sites.distances.max()) < spacing * (1 - ROUNDING):
        warnings.warn(
            f"spacing={spacing:g} allows only one candidate, as no two are more than {widest:.3g} "
            "apart. It is in the mesh's units",
            stacklevel=3,
        )


def _solved[S: Outcome](handle: Handle[S], settings: Settings, start: Answer | None) -> S:
    """The search's work is not lost if rounding keeps the solve from its `tol`."""
    try:
        return solve_from(handle, settings, start)
    except ConvergenceError as error:
        if error.solution is None or error.solution.status != "stalled":
            raise
        warnings.warn(
            f"the solve on the chosen set has stalled at residual {error.solution.residual:.1e}, "
            f"short of tol {settings.tol:g}. If that will do, pass it as tol",
            stacklevel=3,
        )
        return error.solution
