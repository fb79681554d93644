"""The options of a solve, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

from dualsparse._arguments import check_choice, positive_number
from dualsparse._errors import InputError
from dualsparse._methods.plan import METHODS
from dualsparse._records.report import Iteration


@dataclass(frozen=True)
class Settings:
    """Arguments of `solve`, which documents them."""

    method: str
    tol: float
    max_iterations: int
    time_limit: float | None
    callback: Callable[[Iteration], object] | None
    progress: bool
    trace: bool
    checkpoint_interval: float
    petsc_options: Mapping[str, Any] | None
    restart: bool
    inexact: bool
    raise_on_failure: bool

    def checked(self) -> Self:
        """Does not communicate."""
        check_choice(self.method, "method", METHODS)
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 0:
            raise InputError(
                f"max_iterations must be a non-negative integer, not {self.max_iterations!r}"
            )
        _check_seconds(self.checkpoint_interval, "checkpoint_interval")
        if self.time_limit is not None:
            _check_seconds(self.time_limit, "time_limit")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be callable, not {self.callback!r}")
        return replace(self, tol=positive_number(self.tol, "tol"))


def _check_seconds(value: Any, name: str) -> None:
    if not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a non-negative number of seconds, not {value!r}")
