"""The exceptions of the package. Each is raised on every rank."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dualsparse._results.solution import Solution


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the cause."""


class ConvergenceError(RuntimeError):
    """A solve ended short of its tolerance.

    `solution` is the last iterate. It is None if a linear solver failed, since the state and the
    certificate cannot be computed then.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution
