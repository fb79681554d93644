"""The exceptions of the package. Each is raised on every rank."""

from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the cause."""


class InfeasibleError(InputError):
    """No control can meet a problem's limits. The message names those that conflict."""


class ConvergenceError(RuntimeError):
    """A solve ended short of its tolerance.

    `solution` is the last iterate, as a `Solution`. It is None if a linear solver failed,
    since the state and the certificate cannot be computed then.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
