"""Fields that change from step to step, made only as they are written."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx import fem

from dualsparse._parallel import Array


@dataclass(frozen=True, eq=False)
class Frames:
    times: Array
    shapes: dict[str, tuple[int, ...]]  # of each field's value, by name
    at: Callable[[int], dict[str, fem.Function]]  # call it on every rank
