"""Which data depend on the clock of a transient problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.fields import Shape, call, is_callable
from dualsparse._assembly.series.steps import Steps
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, all_or_none, global_sum


def may_read(clock: fem.Constant | None, datum: Any) -> bool:
    """Whether it has the clock in it, or a Python function. Does not communicate."""
    if clock is None:
        return False
    if isinstance(datum, Mapping):
        datum = tuple(datum.values())
    if isinstance(datum, tuple | list):
        return any(may_read(clock, part) for part in datum)
    if isinstance(datum, ufl.Form | ufl.core.expr.Expr):
        return any(c is clock for c in ufl.algorithms.extract_type(datum, ufl.Constant))
    return callable(datum)


def varies(
    nodes: Dofs, steps: Steps, datum: Any, name: str, where: Indices | slice, shape: Shape = ()
) -> bool:
    """Whether it depends on the clock. A Python function is tried in each step, at these nodes."""
    if not may_read(steps.clock, datum):
        return False
    if isinstance(datum, ufl.Form) or not is_callable(datum):
        return True
    points = nodes.coordinates[where].T

    def values(k: int) -> Array:
        with steps.at(k), np.errstate(all="ignore"):
            return call(datum, points.copy(), name, shape)

    with all_or_none(nodes.comm):
        # It has been read, or would be, with the clock as the user left it.
        first, again = (call(datum, points.copy(), name, shape) for _ in range(2))
        is_random = not np.array_equal(first, again, equal_nan=True)
        differs = not is_random and any(
            not np.array_equal(first, values(k), equal_nan=True) for k in range(len(steps))
        )
    return bool(global_sum(nodes.comm, differs)[0])


def require_constant(nodes: Dofs, steps: Steps, **data: Any) -> None:
    for name, datum in data.items():
        if varies(nodes, steps, datum, name, slice(None)):
            raise InputError(f"{name} must be constant in time, but depends on the clock")
