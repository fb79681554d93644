"""Lists that a loop has filled with formulas of its own variable.

Python reads such a variable when the formula is used, so every entry then has its last value.
"""

import inspect
import warnings
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.conditions import value_of
from dualsparse._assembly.series.steps import Steps
from dualsparse._errors import InputError


def refuse_late_binding(entries: list[Any], name: str, steps: Steps) -> None:
    """Of entries that were made one by one, and yet cannot differ. Does not communicate.

    A variable that holds the last time or step is surely the loop's. Any other may be harmless.
    """
    if len(entries) < 2 or len(set(map(id, entries))) < len(entries):
        return
    if all(isinstance(entry, list | tuple) for entry in entries):
        for column in zip(*entries, strict=False):
            refuse_late_binding(list(column), name, steps)
        return
    if not all(_is_copy(entry, entries[0]) for entry in entries[1:]):
        return
    variables = _variables(entries[0])
    if steps.clock is not None and any(x is steps.clock._cpp_object for x in variables.values()):
        return
    numbers = {label: values for label, x in variables.items() if (values := _numbers(x))}
    loop = [label for label, x in numbers.items() if x in ([steps.labels[-1]], [len(steps) - 1])]
    fault = (
        f"all entries of {name} read {' and '.join(loop or numbers)} only now, and so get its last "
        "value. Give each its own number, as in `lambda x, t=t: ...`, or give one entry for all "
        "steps and pass its Constant as clock="
    )
    if loop:
        raise InputError(fault)
    if numbers:
        warnings.warn(fault, stacklevel=2)


def _is_copy(entry: Any, first: Any) -> bool:
    if type(entry) is not type(first):
        return False
    if inspect.isfunction(entry):
        cells = zip(entry.__closure__ or (), first.__closure__ or (), strict=False)
        has_own_values = entry.__defaults__ or entry.__kwdefaults__
        is_same_code = entry.__code__ is first.__code__
        return is_same_code and not has_own_values and all(a is b for a, b in cells)
    if isinstance(entry, fem.DirichletBC):
        return value_of(entry) is value_of(first)
    return isinstance(entry, ufl.Form | ufl.core.expr.Expr) and bool(entry == first)


def _variables(entry: Any) -> dict[str, Any]:
    """What it reads when it is used. A Constant is given as DOLFINx holds it."""
    if isinstance(entry, fem.DirichletBC):
        read = {"one Constant": value_of(entry)}
    elif inspect.isfunction(entry):
        found = inspect.getclosurevars(entry)
        read = {repr(name): x for name, x in (*found.globals.items(), *found.nonlocals.items())}
    else:
        read = {f"the Constant {c}": c for c in ufl.algorithms.extract_type(entry, ufl.Constant)}
    return {label: getattr(x, "_cpp_object", x) for label, x in read.items()}


def _numbers(variable: Any) -> list[float]:
    """Those of a number or a Constant."""
    if isinstance(value := getattr(variable, "value", None), np.ndarray):
        return value.ravel().tolist()
    return [float(variable)] if isinstance(variable, Real) else []
