"""What ends the search of `choose`, and the lines that it prints on the way."""

import math
import time
from collections.abc import Callable

from dualsparse._linear.poll import Abandoned
from dualsparse._subsets.search import Search

_SIGNAL_SECONDS = 0.1  # between two questions to the other ranks
_LOG_SECONDS = 10.0
_LEAST_GAP = 0.01  # of the objective; a smaller one halves too often to print


class SearchMonitor:
    """It runs on rank 0. Neither limit ends the search for the first set."""

    def __init__(
        self, max_nodes: int | None, time_limit: float | None, progress: bool, seconds: float
    ) -> None:
        """`time_limit` counts from now, and `seconds` from the end of the PDE solves."""
        self._began, self._max_nodes, self._progress = time.perf_counter(), max_nodes, progress
        self._deadline = self._began + (math.inf if time_limit is None else time_limit)
        self._seconds = seconds
        self._asked, self._printed, self._shown = -math.inf, self._began, (0, math.inf)
        self.cause = ""  # of the end, if the search was cut short

    def part(self, share: float) -> "SearchMonitor":
        """For one of several searches, which may take this share of the time."""
        left = share * max(self._deadline - time.perf_counter(), 0.0)
        return SearchMonitor(self._max_nodes, left, self._progress, share * self._seconds)

    def is_late(self) -> bool:
        return time.perf_counter() >= min(self._deadline, self._began + self._seconds)

    def follow(self, search: Search, has_signal: Callable[[], bool]) -> None:
        self._search, self._has_signal = search, has_signal
        self._deadline = min(self._deadline, time.perf_counter() + self._seconds)

    def __call__(self) -> None:
        now, search = time.perf_counter(), self._search
        if now >= self._asked + _SIGNAL_SECONDS:
            self._asked, self.cause = now, "a signal" if self._has_signal() else ""
        if search.has_begun and now >= self._deadline:
            self.cause = self.cause or "the time limit"
        if search.has_begun and self._max_nodes is not None and search.nodes >= self._max_nodes:
            self.cause = self.cause or "max_nodes"
        if self.cause:
            raise Abandoned
        if self._progress:
            self.show(now >= self._printed + _LOG_SECONDS)

    def show(self, is_due: bool = True) -> None:
        """Also whenever the count has changed, or the gap has halved."""
        tree, now = self._search.tree, time.perf_counter()
        count, bound = tree.ranking.rules.count, tree.bound
        best = tree.ranking.best[0].value if tree.ranking.best else math.inf
        has_halved = self._shown[1] > max(2 * (best - bound), _LEAST_GAP * best)
        is_news = best < math.inf and (count != self._shown[0] or has_halved)
        if self._progress and (is_due or is_news):
            self._printed, self._shown = now, (count, best - bound)
            print(
                f"choose {count:<3} nodes {self._search.nodes:7d}  best {best:<12.6g} "
                f"bound {bound:<12.6g} {now - self._began:6.1f} s",
                flush=True,
            )
