"""A source as users get it."""

import math
from dataclasses import dataclass
from typing import Any

from dualsparse._parallel import Array

_DIGITS = 1e-10  # a range that is narrower than this share of its value is rounding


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
    sizes = [x for x in (high - low, abs(value) / 10) if _DIGITS * abs(value) < x < math.inf]
    decimals = decimals_for(min(sizes, default=1.0))
    value, low, high = (round(float(x), decimals) + 0.0 for x in (value, low, high))
    return f"{value:.12g}" + f" ({low:.12g} to {high:.12g})" * (low < high)
