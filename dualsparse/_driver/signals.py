"""SIGTERM and Ctrl-C, held back until all ranks can stop together."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from dualsparse._errors import ConvergenceError, InputError

_PATIENCE = 10.0  # seconds for which a signal waits while the caller's own code runs
_FINALIZER_SECONDS = 0.05

# Python knows nothing of a handler that was set from C, such as PETSc's, so ask the C library.
_sigaction = ctypes.CDLL(None).sigaction
_SIGACTION_BYTES = 512  # more than any platform's `struct sigaction`

# Handlers belong to the process, and holds may end in any order, so all holds share one.
_holds: list["Hold"] = []
_displaced: dict[int, tuple[Any, ctypes.Array[ctypes.c_char]]] = {}


class Hold:
    """The signal, if any, that one piece of work has yet to answer. Made by `held_signals`."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.pending = 0  # on this rank
        self.is_overdue = False
        self._is_away = False
        self._timer: threading.Timer | None = None

    def agree(self) -> bool:
        """Whether any rank has a signal. If so, all have it afterwards. Call it on every rank."""
        if number := self._comm.allreduce(self.pending, op=MPI.MAX):
            self.pending = number
        return bool(number)

    def answer(self) -> None:
        """The caller is being told of the interruption, so the signal has done its job."""
        self.pending = 0

    def receive(self, number: int) -> None:
        self.pending = number
        if self._is_away and self._timer is None:
            self._timer = threading.Timer(_PATIENCE, self._give_up, [number])
            self._timer.start()

    @contextmanager
    def away(self) -> Iterator[None]:
        """Around a `yield`. The caller may never come back, so a signal waits only so long."""
        self._is_away = True
        try:
            if self.pending:
                self.receive(self.pending)
            yield
        finally:
            self._is_away = False
            if self._timer is not None:
                self._timer.cancel()
            was_delivered, self._timer, self.is_overdue = self.is_overdue, None, False
            if was_delivered:
                _begin(self)

    def _give_up(self, number: int) -> None:
        self.is_overdue = True
        os.kill(os.getpid(), number)


@contextmanager
def held_signals(comm: MPI.Comm) -> Iterator[Hold]:
    """Hold signals back, and at the end deliver an unanswered one on every rank.

    Holds nest: each gets every signal, and starts with one that is pending in another.
    """
    hold = Hold(comm)
    _begin(hold)
    try:
        yield hold
    except (ConvergenceError, InputError) as error:  # these are known to be raised on every rank
        last = getattr(error, "solution", None)
        if last is not None and last.status == "interrupted":
            hold.answer()
        else:
            hold.agree()
        raise
    except GeneratorExit:
        # Python ignores what is raised while it finalizes a generator, so deliver just afterwards.
        if hold.pending:
            threading.Timer(_FINALIZER_SECONDS, os.kill, [os.getpid(), hold.pending]).start()
            hold.answer()
        raise
    else:
        hold.agree()
    finally:
        _end(hold)
        if hold.pending:
            signal.raise_signal(hold.pending)


def _handle(number: int, _: object) -> None:
    for hold in _holds.copy():
        if hold.is_overdue:
            _holds.remove(hold)
        else:
            hold.receive(number)
    if not _holds:
        _restore(number)
        signal.raise_signal(number)


def _begin(hold: Hold) -> None:
    if threading.current_thread() is not threading.main_thread():
        return
    if hold not in _holds:
        _holds.append(hold)
    if inherited := max(other.pending for other in _holds):
        hold.receive(inherited)
    for number in (signal.SIGINT, signal.SIGTERM):
        # None is the handler of a program that embeds Python, which Python could not name again.
        if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN, _handle):
            action = ctypes.create_string_buffer(_SIGACTION_BYTES)
            _sigaction(number, None, action)
            _displaced[number] = handler, action
            signal.signal(number, _handle)


def _end(hold: Hold) -> None:
    if hold in _holds:
        _holds.remove(hold)
    if not _holds and threading.current_thread() is threading.main_thread():
        for number in _displaced:
            if signal.getsignal(number) is _handle:  # else the caller has set another meanwhile
                _restore(number)


def _restore(number: int) -> None:
    handler, action = _displaced[number]
    signal.signal(number, handler)
    _sigaction(number, action, None)
