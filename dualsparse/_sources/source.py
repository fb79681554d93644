"""A source as users get it."""

import math
from dataclasses import dataclass
from typing import Any

from dualsparse._parallel import Array

_DIGITS = 1e-13  # a range that is narrower than this share of its value is rounding


@dataclass(frozen=True, eq=False)
class Source:
    """A point source. A range is a pair (low, high), and holds the truth 95% of the time.

    In a series, `rate` and the ends of its range have one entry a step.
    """

    position: Array
    position_range: tuple[Array, Array]  # the corners of a box
    rate: Any
    rate_range: tuple[Any, Any]
    total: float  # the sum of the rates times the steps' lengths; if steady, the rate
    total_range: tuple[float, float]
    name: str | None = None  # of the candidate


def decimals_for(width: float) -> int:
    """That show two digits of it."""
    return 1 - math.floor(math.log10(width))


def with_range(value: float, low: float, high: float) -> str:
    """With the digits that the range justifies, and at least three."""
    if not (width := high - low) > _DIGITS * abs(value):
        return f"{value + 0.0:.9g}"

    def rounded(x: float) -> str:
        unit = min(width, abs(x) / 10 if abs(x) > _DIGITS * width or math.isinf(width) else width)
        return f"{round(float(x), decimals_for(unit)) + 0.0 if 0 < unit < math.inf else x:.15g}"

    return f"{rounded(value)} ({rounded(low)} to {rounded(high)})"
