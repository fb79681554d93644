"""The best sets for a nonlinear state. A linearization proposes them, and true solves rank them."""

from dataclasses import replace

from dualsparse._api.handle import Handle
from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._api.solve import solve_from
from dualsparse._assembly.starts import start_from
from dualsparse._driver.settings import Settings
from dualsparse._driver.signals import Hold
from dualsparse._errors import ConvergenceError, InfeasibleError
from dualsparse._searches.search_monitor import SearchMonitor
from dualsparse._searches.shortlist import Request, Shortlist, shortlist

_SPARE = 4  # further sets to solve for, as a linearization may rank close ones wrongly
_WIDENING = 4  # of the list, if none on it truly keeps the limits
_TIME_SHARE = 1 / 3  # for one search; two or three are usual
_LOCAL = "This rests on linearizations of the nonlinear state, so it is no proof"

type Names = tuple[str, ...]


def best_sets(
    handle: Handle, settings: Settings, request: Request, monitor: SearchMonitor, signals: Hold
) -> Shortlist:
    """As `shortlist`, for a state of either kind."""
    if handle.model.setup.equation is None:
        return shortlist(handle, settings, request, monitor, signals)
    return _Trials(handle, settings, monitor, signals).best(request)


class _Trials:
    def __init__(
        self, handle: Handle, settings: Settings, monitor: SearchMonitor, signals: Hold
    ) -> None:
        self._handle, self._monitor, self._signals = handle, monitor, signals
        self._settings = replace(settings, time_limit=None, progress=False, raise_on_failure=False)
        self._tried: set[Names] = set()
        self._objectives: dict[Names, float] = {}  # by the candidates that act
        self._centre = answer_of(solve_from(handle, self._settings, None))
        self._is_complete = True

    def best(self, request: Request) -> Shortlist:
        """It linearizes at the optimum of all candidates, and then at each new best set."""
        asked, leader = replace(request, places=request.places + _SPARE), None
        while not self._is_over():
            try:
                sets = self._proposed(asked)
            except (InfeasibleError, ConvergenceError):
                if not self._objectives:
                    raise
                break
            for names in sets:
                if names not in self._tried and not self._is_over():
                    self._try(names, request)
            if not self._objectives:
                asked = self._widened(asked, sets, request)
            elif leader == (leader := self._ranked(request)[0][0]):
                break
        if not self._objectives:
            raise ConvergenceError("the search was ended before it had a set that keeps the limits")
        sets_found = self._ranked(request)[: request.places]
        return Shortlist(sets_found, 0.0, False, self._is_complete, self._centre)

    def _is_over(self) -> bool:
        """The first list is always tried, unless there is a signal."""
        is_late = bool(self._tried) and self._handle.comm.bcast(self._monitor.is_late())
        is_over = self._signals.agree() or is_late
        self._is_complete &= not is_over
        return is_over

    def _proposed(self, request: Request) -> list[Names]:
        try:
            return self._searched(request)
        except InfeasibleError as error:
            if self._objectives or request.count is None:
                raise InfeasibleError(f"{error}. {_LOCAL}") from None
        # The optimum of all may be far from that of a few, so ask again nearer to the latter.
        fewest = self._searched(replace(request, count=None, places=1))[0]
        if nearer := self._solved(fewest):
            self._centre = answer_of(nearer)
        try:
            return self._searched(request)
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}. {_LOCAL}") from None

    def _searched(self, request: Request) -> list[Names]:
        start = start_from(self._centre, self._handle.model)
        monitor = self._monitor.part(_TIME_SHARE)
        options = self._settings.petsc_options
        with self._handle.linearized(options, start.control, start.state) as linear:
            found = shortlist(linear, self._settings, request, monitor, self._signals)
        self._is_complete &= not self._handle.comm.bcast(monitor.cause)
        return [names for names, _ in found.sets]

    def _widened(self, asked: Request, sets: list[Names], request: Request) -> Request:
        if len(sets) == asked.places:
            return replace(asked, places=_WIDENING * asked.places)
        count = asked.count or len(sets[0])
        if request.count is None and count < len(self._handle.model.layout.sites.names):
            return replace(asked, count=count + 1, places=request.places + _SPARE)
        raise InfeasibleError(f"no set of {count} that was tried can keep the limits. {_LOCAL}")

    def _solved(self, names: Names) -> Outcome | None:
        model = self._handle.model
        handle = self._handle.with_model(model.confined(model.named(names)))
        try:
            solution = solve_from(handle, self._settings, self._centre)
        except InfeasibleError:
            return None
        is_usable = solution.status == "stalled" and not answer_of(solution).breaks_limits
        return solution if solution.converged or is_usable else None

    def _try(self, names: Names, request: Request) -> None:
        self._tried.add(names)
        if (solution := self._solved(names)) is None:
            return
        acting = {actuator.name for actuator in solution.actuators()}
        used = tuple(name for name in names if name in acting)
        if solution.objective < self._objectives.get(used, float("inf")):
            self._objectives[used] = solution.objective
            if self._ranked(request)[0][0] == used:
                self._centre = answer_of(solution)

    def _ranked(self, request: Request) -> list[tuple[Names, float]]:
        most = request.count or min(map(len, self._objectives))
        entries = (entry for entry in self._objectives.items() if len(entry[0]) <= most)
        return sorted(entries, key=lambda entry: entry[1])
