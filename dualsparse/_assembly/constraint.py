"""A user's constraints, read into rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dualsparse._assembly.checks import check_form
from dualsparse._assembly.forms import assemble_load
from dualsparse._assembly.layout import Layout
from dualsparse._discrete.functionals import Functionals
from dualsparse._discrete.rows import Rows
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, global_sum, require


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint:
    """lower ≤ ∫ effort |u| + ∫ control u + state(y) ≤ upper, for `Problem(constraints={name: …})`.

    A weight is a field or, with `Candidates`, a dict by name in which missing names count as zero.
    In a series it holds in each step, and any argument but `summed` may be a list with one a step.

    Args:
        effort: a weight that is not negative. With it there can be no `lower`.
        control: a weight of either sign.
        state: a linear form, such as `v * ds(3)`, which is applied to the state.
        lower, upper: numbers; None for no limit. If they are equal, it is an equation.
        summed: whether it holds only once in a series, for the sum over the steps times their
            lengths, or over the load cases times their weights.
    """

    effort: Any = None
    control: Any = None
    state: Any = None
    lower: Any = None
    upper: Any = None
    summed: bool = False


def checked_constraints(given: Any) -> Mapping[str, Constraint]:
    """Does not communicate."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError("constraints must be a dict of Constraint objects, with names as its keys")
    for name, each in given.items():
        if not isinstance(each, Constraint):
            kind = type(each).__name__
            raise InputError(f"constraints[{name!r}] must be a dualsparse.Constraint, not {kind}")
        if each.effort is None and each.control is None and each.state is None:
            raise InputError(f"the constraint {name!r} needs effort=, control= or state=")
        if each.lower is None and each.upper is None:
            raise InputError(f"the constraint {name!r} needs lower= or upper=")
        if not isinstance(each.summed, bool | np.bool_):
            raise InputError(f"summed of the constraint {name!r} must be True or False")
    return given


def steady_row(layout: Layout, name: str, given: Constraint) -> Rows:
    """For one state: that of a steady problem, a time step or a load case."""
    space, comm, what = layout.space, layout.space.comm, f"of the constraint {name!r}"
    with all_or_none(comm):
        lower = _side(given.lower, f"lower {what}", -math.inf)
        upper = _side(given.upper, f"upper {what}", math.inf)
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise InputError(f"the sides {what} are crossed: lower is {lower:g}, upper {upper:g}")
        if given.effort is not None and lower > -math.inf:
            raise InputError(
                f"the constraint {name!r} has effort= and lower=, but a least effort is not "
                "convex. If the bounds fix the control's sign, use control= instead"
            )
        if not (given.state is None or (isinstance(given.state, ufl.Form) and given.state.empty())):
            check_form(space.V, given.state, f"state {what}", arity=1)
    is_same = (lower, upper) == comm.bcast((lower, upper))
    require(comm, is_same, f"the sides {what} must be the same on every rank")

    state, control, effort = (np.zeros(x.size) for x in (layout.lift, *[layout.weights] * 2))
    if given.state is not None:
        state = assemble_load(space, given.state, f"state {what}")
        require(comm, np.isfinite(state).all(), f"state {what} contains NaN or infinity")
    if given.control is not None:
        control = layout.sites.integrals(given.control, f"control {what}")
    if given.effort is not None:
        effort = layout.sites.integrals(given.effort, f"effort {what}")
        require(comm, (effort >= 0).all(), f"effort {what} must not be negative")
    terms = layout.free.loads(state), layout.on_controls(control), layout.on_controls(effort)
    on_state, on_control, on_effort = (Functionals(comm, sparse.csr_array(x[None])) for x in terms)
    offset, sides = global_sum(comm, state @ layout.lift), np.array([[lower], [upper]])
    return Rows(on_state, on_control, on_effort, np.array(offset), sides[0], sides[1], given.summed)


def _side(given: Any, name: str, unset: float) -> float:
    value = given.value[()] if isinstance(given, fem.Constant) else given
    if value is None:
        return unset
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"{name} must be a number or None, not {value!r}")
    return float(value)


@dataclass(frozen=True, eq=False)
class ConstraintValue:
    """An entry of `solution.constraints`. In a series, all are arrays unless it is `summed`.

    Attributes:
        value: the sum of the constraint's terms.
        price: how fast the objective would fall if the limit were eased; zero if it does not bind.
        lower, upper: the limits; infinite where there is none.
    """

    value: Any
    price: Any
    lower: Any
    upper: Any


@dataclass(frozen=True, eq=False)
class RowValues:
    """What a control makes of the rows of one name."""

    values: Array
    multipliers: Array
    lower: Array
    upper: Array
    is_single: bool
    is_broken: bool

    def shown(self, step: int | None = None) -> ConstraintValue:
        arrays = self.values, np.abs(self.multipliers), self.lower, self.upper
        row = 0 if self.is_single else step
        return ConstraintValue(*(x.copy() if row is None else float(x[row]) for x in arrays))
