"""The clock and the judge of one peer on one problem."""

import math
import time
from collections.abc import Sequence

import numpy as np

from dualsparse._parallel import Array


def relative_error(control: Array, optimum: Array, W: Array) -> float:
    return float(np.sqrt(W @ (control - optimum) ** 2 / (W @ optimum**2)))


class Race:
    """Notes when each error is first reached. The clock stands still while a control is judged.

    So a peer stops at the first good iterate, and pays nothing for a stopping test of its own.
    """

    def __init__(self, optimum: Array, W: Array, errors: Sequence[float], cap: float) -> None:
        self._optimum, self._W, self.errors, self.cap = optimum, W, errors, cap
        self.seconds: dict[float, float] = {}
        self.least_error = math.inf
        self.timed_out = False
        self.restart_clock()

    def restart_clock(self) -> None:
        self._start = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def is_over(self, control: Array) -> bool:
        """Judge an iterate, and say whether the peer should stop."""
        elapsed = self.elapsed
        if elapsed > self.cap:
            self.timed_out = True
            return True
        error = relative_error(control, self._optimum, self._W)
        self.least_error = min(self.least_error, error)
        for wanted in self.errors:
            if error <= wanted:
                self.seconds.setdefault(wanted, elapsed)
        self._start = time.perf_counter() - elapsed
        return len(self.seconds) == len(self.errors)
