"""Numbers as text."""

import math

import numpy as np

from dualsparse._parallel import Array
from dualsparse._pictures.colours import varies

_NEGLIGIBLE = 1e-3  # of the largest magnitude; a smaller one is zero to the digits that are given
_NARROW = 0.1  # of their size; numbers in such a range share a digit, and a power would save none
_MOST_DIGITS = 9  # of a whole number that is written out
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def with_minus(text: str) -> str:
    return text.replace("-", "−")


def percent(share: float) -> str:
    """With enough digits that only none reads 0%, and only all reads 100%."""
    margin = 100 * min(share, 1 - share)
    decimals = max(0, 1 - math.floor(math.log10(margin))) if margin > 1e-10 else 0
    return f"{share:.{decimals}%}"


def common_power(*values: float) -> int:
    """The power of ten to take out of these numbers; zero if they read well without."""
    largest = max(map(abs, values))
    power = math.floor(math.log10(largest) + 1e-6) if 0 < largest < math.inf else 0
    is_narrow = 0 < max(values) - min(values) < _NARROW * largest
    return 0 if -3 < power < (_MOST_DIGITS if is_narrow else 4) else power


def power_label(power: int) -> str:
    return f"×10{str(power).translate(_SUPERSCRIPTS)}" if power else ""


def quantities(values: list[float], unit: str, digits: int = 3) -> str:
    """One number, or the ends of a range. No digit before the point is rounded away."""
    power = common_power(*values)
    digits = max(digits, len(f"{max(map(abs, values)) / 10.0**power:.0f}"))
    numbers = " to ".join(f"{value / 10.0**power + 0.0:.{digits}g}" for value in values)
    return " ".join(part for part in (with_minus(numbers), power_label(power), unit) if part)


def span(values: Array, unit: str, is_signed: bool = True) -> str:
    """Three digits, and more if the ends agree in the first."""
    low, high = np.min(values), np.max(values)
    low *= is_signed or low > _NEGLIGIBLE * high
    shared = math.log10(max(-low, high) / (high - low)) if varies(values) else 0
    return quantities([low, high], unit, 3 + round(shared))
