"""Progress of a solve: a bar on a terminal, plain lines in a log."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

from dualsparse._parallel import all_or_none
from dualsparse._records.report import Iteration

_WIDTH = 24
_LOG_SECONDS = 10.0
_LARGE = 20_000  # unknowns, from which on the first iteration may take a while


def announce(is_fallback: bool, unknowns: int) -> None:
    if is_fallback:
        print("multigrid failed on this problem; using a factorization", flush=True)
    elif unknowns >= _LARGE:
        print(f"solving for {unknowns:,} values of the state", flush=True)


class Progress:
    def __init__(self, first_residual: float, tol: float) -> None:
        self._first, self._tol = max(first_residual, 10 * tol), tol
        self._is_terminal = False
        self._latest: Iteration | None = None
        self._logged: Iteration | None = None

    def update(self, entry: Iteration) -> None:
        self._latest, logged = entry, self._logged
        self._is_terminal = _writes_to_terminal()  # asked here, where a failure reaches all ranks
        if self._is_terminal:
            # The residual falls about geometrically, so its logarithm measures the way.
            done = math.log(self._first / max(entry.residual, self._tol))
            filled = max(0, round(_WIDTH * done / math.log(self._first / self._tol)))
            print(f"\r[{'#' * filled:.<{_WIDTH}}] {_describe(entry)}", end="", flush=True)
        elif (
            logged is None
            or entry.method != logged.method
            or entry.residual <= logged.residual / 10
            or entry.seconds >= logged.seconds + _LOG_SECONDS
        ):
            self._log(entry)

    def close(self) -> None:
        if self._latest is None:
            return
        if self._is_terminal:
            print(flush=True)
        elif self._latest is not self._logged:
            self._log(self._latest)

    def _log(self, entry: Iteration) -> None:
        print(_describe(entry), flush=True)
        self._logged = entry


@contextmanager
def closing_together(comm: MPI.Comm, progress: Progress | None) -> Iterator[None]:
    """Close `progress` at the end. If the output is a closed pipe, say, all ranks raise."""
    try:
        yield
    except BaseException:
        with suppress(Exception):  # the first error is the one that the other ranks have
            if progress is not None:
                progress.close()
        raise
    with all_or_none(comm):
        if progress is not None:
            progress.close()


def _writes_to_terminal() -> bool:
    """Open MPI's mpirun gives each rank a pseudo-terminal, even if it writes to a log itself."""
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_RANK" not in os.environ


def _describe(entry: Iteration) -> str:
    gap = "" if entry.gap is None else f"gap {entry.gap:.1e}  "
    return (
        f"{entry.method:<8} iteration {entry.iteration:4d}  residual {entry.residual:.1e}  {gap}"
        f"{entry.seconds:6.1f} s"
    )
