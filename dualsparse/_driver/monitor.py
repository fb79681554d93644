"""What happens between two iterations: history, progress, callback, signals and clocks."""

import math
import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dualsparse._driver.optimiser import Optimiser
from dualsparse._driver.progress import Progress
from dualsparse._driver.settings import Settings
from dualsparse._driver.signals import Hold
from dualsparse._parallel import all_or_none
from dualsparse._records.report import Iteration

_LONG = 0.5  # seconds; a shorter iteration is finished, so that any time limit allows progress


class Monitor:
    def __init__(
        self, comm: MPI.Comm, settings: Settings, signals: Hold, history: tuple[Iteration, ...]
    ) -> None:
        """`history` is that of the run which this one resumes."""
        self._comm, self._settings, self._signals = comm, settings, signals
        self._history = list(history)
        self._began = self._saved = self._stepped = time.perf_counter()
        self._earlier_seconds = history[-1].seconds if history else 0.0

    def watch(
        self, method: Optimiser, progress: Progress | None, checkpoint: Callable[[], None]
    ) -> Callable[[], str | None]:
        """What to call after each of the method's steps. It returns why to stop, or None."""
        counted, self._stepped = 0, time.perf_counter()

        def after_step() -> str | None:
            nonlocal counted
            work, counted = method.linear_iterations - counted, method.linear_iterations
            number, residual = len(self._history) + 1, float(method.residual)
            self._stepped = math.inf  # a step that is done is not abandoned
            found = method.certificate() if self._settings.trace else None
            traced = (float(found.objective), float(found.gap)) if found else ()
            entry = Iteration(number, method.name, residual, work, self._seconds(), *traced)
            self._history.append(entry)
            stop = self._consult(entry, progress, checkpoint)
            self._stepped = time.perf_counter()
            return stop

        return after_step

    def is_overdue(self) -> bool:
        """Whether this rank would abandon the step that is under way."""
        now = time.perf_counter()
        return now - self._stepped > _LONG and (bool(self._signals.pending) or self._is_late(now))

    def _is_late(self, now: float) -> bool:
        limit = self._settings.time_limit
        return limit is not None and now - self._began >= limit

    def shared_record(self) -> tuple[float, tuple[Iteration, ...]]:
        """The seconds and the history by rank 0's clock."""
        return self._comm.bcast((self._seconds(), tuple(self._history)))

    def _consult(
        self, entry: Iteration, progress: Progress | None, checkpoint: Callable[[], None]
    ) -> str | None:
        """Settle, in one reduction, all that the ranks may see differently."""
        settings, failure, answer = self._settings, None, None
        try:
            if progress is not None:
                progress.update(entry)
            if settings.callback is not None:
                answer = settings.callback(entry)
        except BaseException as error:
            failure = error
        now = time.perf_counter()
        stops = {
            "interrupted": bool(self._signals.pending),
            "time_limit": self._is_late(now),
            "callback": answer is True or answer is np.True_,
        }
        is_due = now - self._saved >= settings.checkpoint_interval
        flags = np.array([failure is not None, is_due, *stops.values()], dtype=np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
        failed, is_due, *stopping = flags

        if failed or is_due:
            checkpoint()
            self._saved = time.perf_counter()
        if failed:
            with all_or_none(self._comm):
                if failure is not None:
                    raise failure
        return next((name for name, flag in zip(stops, stopping, strict=True) if flag), None)

    def _seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._began
