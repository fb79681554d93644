"""Checks of plain arguments. They do not communicate: call them inside `all_or_none`."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from dolfinx import fem

from dualsparse._errors import InputError


def positive_number(value: Any, name: str) -> float:
    number = value.value[()] if isinstance(value, fem.Constant) else value
    if isinstance(number, bool) or not isinstance(number, Real) or not 0 < float(number) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {number!r}")
    return float(number)


def non_negative_number(value: Any, name: str) -> float:
    number = value.value[()] if isinstance(value, fem.Constant) else value
    if (
        isinstance(number, bool)
        or not isinstance(number, Real)
        or not 0 <= float(number) < math.inf
    ):
        raise InputError(f"{name} must be a positive, finite number or zero, not {number!r}")
    return float(number)


def check_integer(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        kind = "positive" if least else "non-negative"
        raise InputError(f"{name} must be a {kind} integer, not {value!r}")


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")
