"""Dirichlet conditions from any kind of value, on a space or on a part of one."""

import math
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.checks import check_mesh, same_space
from dualsparse._assembly.conditions import InterpolatedCondition, SpreadCondition
from dualsparse._assembly.fields import Shape, as_field, call, is_callable
from dualsparse._assembly.forms import without_infinities
from dualsparse._dolfinx import interpolation_points
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, all_or_none, lasting_communicator

_NAME = "a Dirichlet value"


def condition(V: fem.FunctionSpace, value: Any, facets: Indices) -> fem.DirichletBC:
    """Collective."""
    with all_or_none(lasting_communicator(V.mesh.comm)):
        value = _checked(V, value)
    locate = partial(fem.locate_dofs_topological, entity_dim=V.mesh.topology.dim - 1)

    def fixed_to(function: fem.Function) -> fem.DirichletBC:
        if function.function_space == V:
            return fem.dirichletbc(function, locate(V, entities=facets))
        return fem.dirichletbc(function, locate((V, function.function_space), entities=facets), V)

    if isinstance(value, fem.Constant) and V.dofmap.bs == math.prod(_shape(V)):
        return fem.dirichletbc(value, locate(V, entities=facets), V)
    if isinstance(value, fem.Function) and (
        value.function_space == V or (V.component() and same_space(V, value.function_space))
    ):
        return fixed_to(value)
    function = fem.Function(V.collapse()[0] if V.component() else V)
    if isinstance(value, fem.Constant):
        _interpolate(function, lambda _: [*range(math.prod(_shape(V)))])
        return SpreadCondition(fixed_to(function), value, np.rint(function.x.array).astype(int))
    formula = partial(_unmasked, value) if is_callable(value) else value
    _interpolate(function, formula)
    return InterpolatedCondition(fixed_to(function), formula, V)


def _shape(V: fem.FunctionSpace) -> Shape:
    """A mixed space counts as one vector of all its components."""
    element = V.ufl_element()
    return tuple(map(int, element.reference_value_shape if element.is_mixed else V.value_shape))


def _checked(V: fem.FunctionSpace, value: Any) -> Any:
    """With numbers as a Constant."""
    shape = _shape(V)
    if isinstance(value, tuple | list) and any(isinstance(x, ufl.core.expr.Expr) for x in value):
        value = ufl.as_vector(value)
    if isinstance(value, Real | ufl.classes.Zero) or (
        shape and isinstance(value, tuple | list | np.ndarray)
    ):
        return as_field(V, value, _NAME, shape)
    if isinstance(value, ufl.Form) or not callable(value):
        raise InputError(
            "A Dirichlet value is a number, Constant, Function, UFL expression or callable, or for "
            f"a vector a number for each component, not {value!r}. The arguments are "
            "(V, value, *groups)."
        )
    if not is_callable(value):
        if not isinstance(value, fem.Constant):
            check_mesh(V, value, _NAME)
        if value.ufl_shape != shape:
            raise InputError(
                f"{_NAME} must have the shape {shape} of its space, but has the shape "
                f"{value.ufl_shape}. To fix only a part of the state, pass V.sub(i)"
            )
    return value


def _interpolate(function: fem.Function, formula: Any) -> None:
    V = function.function_space
    comm, shape = lasting_communicator(V.mesh.comm), _shape(V)

    def rows_at(x: Array, rows: slice) -> Array:
        flat = (math.prod(shape),) if shape else ()
        return np.atleast_2d(call(formula, x, _NAME, flat))[rows]

    for part, rows in _parts(function):
        source: Any = partial(rows_at, rows=rows)
        if not is_callable(formula):
            own = formula
            if part is not function:
                entries = [formula[i] for i in range(rows.start, rows.stop)]
                own = ufl.as_vector(entries) if _shape(part.function_space) else entries[0]
            # A bare number names no mesh, and DOLFINx would refuse it.
            own += fem.Constant(V.mesh, np.zeros(own.ufl_shape)) * ufl.SpatialCoordinate(V.mesh)[0]
            points = interpolation_points(part.function_space)
            source = fem.Expression(without_infinities(V.mesh, own), points, comm=comm)
        with all_or_none(comm):
            part.interpolate(source)
    function.x.scatter_forward()


def _parts(function: fem.Function, first: int = 0) -> list[tuple[fem.Function, slice]]:
    """Its scalars and vectors, each with its components. DOLFINx interpolates only into those."""
    V = function.function_space
    if not V.ufl_element().is_mixed:
        return [(function, slice(first, first + math.prod(_shape(V))))]
    parts: list[tuple[fem.Function, slice]] = []
    for index in range(V.num_sub_spaces):
        parts += _parts(function.sub(index), parts[-1][1].stop if parts else first)
    return parts


def _unmasked(formula: Any, x: Array) -> Any:
    """A masked value becomes NaN, which a problem refuses where the condition holds."""

    def filled(values: Any) -> Any:
        return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values

    values = formula(x)
    return [*map(filled, values)] if isinstance(values, list | tuple) else filled(values)
