"""The units on a picture's axes and colour bars. They are labels, and convert nothing."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dualsparse._arguments import check_choice
from dualsparse._errors import InputError
from dualsparse._pictures.contents import Contents, Part

type UnitNames = Mapping[str, str | Sequence[str | None] | None] | Sequence[str | None] | str | None

_QUANTITIES = ("length", "state", "control", "time", "observed")
_LENGTHS = {"nm", "um", "µm", "μm", "mm", "cm", "dm", "m", "km", "in", "inch", "ft", "yd", "mi"}
_LONGEST_NAME = 24
_EXAMPLE = '{"length": "m", "state": "°C", "control": "W/m²"}'
# Between dollar signs with no blank just inside them, and with a ^, a _ or a backslash.
_FORMULA = re.compile(r"((?<!\\)\$(?=[^$]*[\^_\\])(?!\s)[^$]+(?<![\s\\])\$)")


@dataclass(frozen=True)
class Units:
    """Each is ready to go into a label."""

    length: str = ""
    state: str | tuple[str, ...] = ""  # one for all its parts, or one each
    control: str = ""
    time: str = ""
    observed: str = ""  # and so of the target and the tracking error

    def of_part(self, part: Part) -> str:
        return self.state if isinstance(self.state, str) else self.state[part.index]

    def of_observed(self, contents: Contents) -> str:
        return self.observed or (self.of_part(contents.source) if contents.source else "")


def checked_units(given: Any, parts: int = 1) -> Units:
    """From a dict, three or four names in order, or the name of a length.

    The state has this many `parts`. Does not communicate.
    """
    if given is None:
        return Units()
    if isinstance(given, str) and given in _LENGTHS:
        return Units(length=given)
    if isinstance(given, tuple | list) and len(given) in (3, 4):
        given = dict(zip(_QUANTITIES, given, strict=False))
    if not isinstance(given, Mapping):
        raise InputError(f"units must say what each unit is of, as in {_EXAMPLE}; got {given!r}")
    units: dict[str, Any] = {}
    for quantity, unit in given.items():
        check_choice(quantity, "key of units", _QUANTITIES)
        if quantity == "state" and isinstance(unit, tuple | list):
            if len(unit) != parts:
                raise InputError(
                    f"units['state'] must be a string, or list one for each part of the state: "
                    f"it has {parts}, not {len(unit)}"
                )
            units[quantity] = tuple(_checked(quantity, each) for each in unit)
        else:
            units[quantity] = _checked(quantity, unit)
    return Units(**units)


def _checked(quantity: str, unit: Any) -> str:
    if not isinstance(unit, str | None):
        raise InputError(
            f"units[{quantity!r}] must be a string, not {unit!r}: "
            "units label the picture, and convert nothing"
        )
    return _with_formulas(unit or "")


def _with_formulas(unit: str) -> str:
    """Only what is plainly TeX, such as m$^2$, stays a formula. Other dollar signs are money."""
    pieces = _FORMULA.split(unit)
    pieces[::2] = [verbatim(text.replace(r"\$", "$")) for text in pieces[::2]]
    pieces[1::2] = [text if _parses(text) else verbatim(text) for text in pieces[1::2]]
    return "".join(pieces)


def _parses(formula: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        return False
    return True


def verbatim(name: str) -> str:
    """So that matplotlib does not take it for a formula."""
    return name.replace("$", r"\$")


def shortened(name: str | int) -> str:
    """A name, ready to go into a label. Of a long one, both ends are kept."""
    text, half = str(name), _LONGEST_NAME // 2
    return verbatim(text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}")


def labelled(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text
