"""The way out of an iteration that is long, when a signal has come or the time is up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI


class Abandoned(Exception):
    """Raised on every rank. The iterate is that from before the work that was cut short."""


class Poll:
    """Call it on every rank, between two pieces of work."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._is_due = comm, False
        self._should_stop: Callable[[], bool] | None = None

    @contextmanager
    def asking(self, should_stop: Callable[[], bool]) -> Iterator[None]:
        """Each rank answers for itself."""
        self._should_stop = should_stop
        try:
            yield
        finally:
            self._should_stop, self._is_due = None, False

    def is_due(self) -> bool:
        if self._should_stop is not None and not self._is_due:
            self._is_due = self._comm.allreduce(self._should_stop(), op=MPI.LOR)
        return self._is_due

    def __call__(self) -> None:
        if self.is_due():
            raise Abandoned
