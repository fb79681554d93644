"""The search among the candidates of a problem: all ranks reduce it, and rank 0 searches."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualsparse._api.handle import Handle
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.candidates import CandidateSites
from dualsparse._assembly.model import Model
from dualsparse._driver.certificate import Certifier
from dualsparse._driver.optimiser import task_of
from dualsparse._driver.settings import Settings
from dualsparse._driver.signals import Hold
from dualsparse._errors import ConvergenceError, InfeasibleError, InputError
from dualsparse._linear.poll import Abandoned
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.candidate_program import CandidateProgram
from dualsparse._parallel import Array, led_by_root
from dualsparse._profiling import single_threaded_blas
from dualsparse._searches.search_monitor import SearchMonitor
from dualsparse._subsets.relaxation import SiteProgram
from dualsparse._subsets.rules import Rules
from dualsparse._subsets.search import Search

ROUNDING = 1e-9  # candidates on a grid whose pitch is the spacing are far enough apart
_EXACT = 1e-7  # the most by which a proof may miss a state; no basis is sure to do better


@dataclass(frozen=True)
class Shortlist:
    sets: list[tuple[tuple[str, ...], float]]  # the best first, with their objectives
    bound: float
    is_proved: bool
    is_complete: bool = False  # whether a search that can prove nothing has run to its end
    best: Answer | None = None  # on the first set, if that has been solved for


class NoCountSuffices(InfeasibleError):
    """No count would keep the limits."""


@dataclass(frozen=True)
class Request:
    count: int | None  # None for the fewest
    spacing: float | None = None
    share: float | None = None  # of all candidates' size
    places: int = 1


@single_threaded_blas()
def shortlist(
    handle: Handle, settings: Settings, request: Request, monitor: SearchMonitor, signals: Hold
) -> Shortlist:
    """It leaves a signal pending."""
    model, system = handle.model, handle.model.system
    rules, names = _rules(model, request), np.array(model.layout.sites.names, dtype=object)

    def find(solvers: LinearSolvers) -> Shortlist:
        solvers.uncontrolled(system)  # in full, so that the task's is not rough
        task = task_of(system, solvers, settings, Certifier(system, solvers, settings.tol))
        try:
            with solvers.poll.asking(lambda: bool(signals.pending)):
                program = CandidateProgram(task, rules.forced)
        except Abandoned:
            raise ConvergenceError("a signal ended the search before it had found a set") from None

        def lead(ask: Callable[[Array | None], bool]) -> Shortlist:
            search = Search(_Source(program, ask), rules, request.places, monitor)
            monitor.follow(search, lambda: ask(None))
            return _discounted(_searched(search, request, monitor, names), program)

        return led_by_root(
            handle.comm, lead, lambda x: signals.agree() if x is None else program.adds_rows(x)
        )

    return handle.with_solvers(settings.petsc_options, find)


@dataclass(frozen=True)
class _Source:
    program: CandidateProgram
    adds_rows: Any  # on all ranks

    @property
    def current(self) -> SiteProgram:
        return self.program.current


def _rules(model: Model, request: Request) -> Rules:
    sites = model.layout.sites
    assert isinstance(sites, CandidateSites)
    is_forced = np.atleast_2d((model.lower > 0) | (model.upper < 0)).any(axis=0)
    forced = np.concatenate(model.layout.nodes.comm.allgather(is_forced))
    count = min(request.count or forced.size, forced.size)
    sizes = np.array(list(sites.sizes.values()))
    shares = sizes / (sizes.sum() * request.share * (1 + ROUNDING)) if request.share else 0 * sizes
    spacing = (request.spacing or 0.0) * (1 - ROUNDING)
    return Rules(count, forced, sites.distances, spacing, shares)


def _searched(
    search: Search, request: Request, monitor: SearchMonitor, names: np.ndarray
) -> Shortlist:
    with suppress(Abandoned):
        if request.count is None:
            search.find_fewest()
        search.find_best()
    monitor.show()
    tree, rules = search.tree, search.tree.ranking.rules
    if sets := [(tuple(names[found.support]), found.value) for found in tree.ranking.best]:
        is_least = request.count is not None or search.too_few == rules.count - 1
        return Shortlist(sets, tree.bound, tree.is_proved and is_least)
    if not tree.is_proved:
        raise ConvergenceError(
            f"{monitor.cause or 'rounding error'} ended the search before it had found a set of "
            f"{rules.count} that keeps the limits, or proved that there is none"
        )
    raise _refusal(search, request, names)


def _discounted(found: Shortlist, program: CandidateProgram) -> Shortlist:
    """For a schedule whose basis had no room to become exact."""
    if program.miss <= _EXACT:
        return found
    root = math.sqrt(found.bound) - program.miss * math.sqrt(program.current.at_rest)
    return Shortlist(found.sets, max(root, 0.0) ** 2, False)


def _refusal(search: Search, request: Request, names: np.ndarray) -> InputError:
    rules = search.tree.ranking.rules
    apart = f" at least {request.spacing:g} apart" if request.spacing else ""
    apart += f" within a share of {request.share:g}" if request.share else ""
    subject = f"no set of {rules.count} candidate{'s' * (rules.count != 1)}{apart}"
    if not rules.admit(rules.forced):
        forced = ", ".join(map(repr, names[rules.forced]))
        return InfeasibleError(f"{subject} can hold {forced}, whose bounds exclude zero")
    with suppress(Abandoned):
        search.find_fewest()
    if search.too_few == names.size:
        return NoCountSuffices(f"no set of candidates{apart} can keep the limits")
    if not (best := search.tree.ranking.best):
        return InfeasibleError(f"{subject} can keep the limits")
    enough = names[best[0].support]
    is_least = enough.size == search.too_few + 1
    cure = f"The fewest that can is {enough.size}" if is_least else f"A set of {enough.size} can"
    return InfeasibleError(
        f"{subject} can keep the limits. {cure}, such as {', '.join(map(repr, enough))}"
    )
