"""Fields: numbers, Constants, Functions, UFL expressions and callables of x."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Atan2, Conditional, Derivative, GeometricQuantity, Restricted
from ufl.corealg.traversal import unique_pre_traversal

from dualsparse._assembly.checks import check_mesh, same_space
from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.forms import compile_expression, values_at_corners
from dualsparse._assembly.state_space import StateSpace
from dualsparse._assembly.tables import masked_numbers
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, all_or_none

type Field = float | ufl.core.expr.Expr | Callable[[Array], Any]

type Shape = tuple[int, ...]

_JUMPING = Conditional, Derivative, Atan2, Restricted


def check_field(V: fem.FunctionSpace, field: Any, name: str, shape: Shape = ()) -> None:
    """Does not communicate."""
    if isinstance(field, ufl.core.expr.Expr):
        check_mesh(V, field, name)
        if field.ufl_shape != shape or field.ufl_free_indices:
            wanted = f"have the shape {shape}" if shape else "be scalar"
            raise InputError(f"{name} must {wanted}, but has the shape {field.ufl_shape}")
        if ufl.algorithms.extract_arguments(field):
            raise InputError(f"{name} must not contain a trial or test function")
        for function in ufl.algorithms.extract_coefficients(field):
            _refuse_nan(function.x.array, name)
    elif isinstance(field, ufl.Form) or not (isinstance(field, Real) or callable(field)):
        raise InputError(
            f"{name} must be a number, a Constant, a Function, a UFL expression or a callable "
            f"of x, not {type(field).__name__}"
        )


def as_field(V: fem.FunctionSpace, given: Any, name: str, shape: Shape) -> Field:
    """Checked, with numbers as a Constant. One stands for all components. Does not communicate."""
    if isinstance(given, ufl.classes.Zero):
        given = 0.0
    if isinstance(given, Real) or (shape and isinstance(given, tuple | list | np.ndarray)):
        values = masked_numbers(given, name).filled(np.nan)
        if values.shape not in ((), shape):
            raise InputError(
                f"{name} must have the shape {shape}, but has the shape {values.shape}"
            )
        return fem.Constant(V.mesh, np.full(shape, values))
    check_field(V, given, name, shape)
    return given


def has_part(expression: ufl.core.expr.Expr, *kinds: type) -> bool:
    return any(isinstance(part, kinds) for part in unique_pre_traversal(expression))


def is_callable(field: Field) -> bool:
    return callable(field) and not isinstance(field, ufl.core.expr.Expr)


def may_jump(field: Any) -> bool:
    """Whether it is an expression with a case distinction, or with a part that each cell has alone.

    Does not communicate.
    """
    if not isinstance(field, ufl.core.expr.Expr):
        return False
    return any(
        isinstance(part, _JUMPING)
        or (isinstance(part, ufl.Coefficient) and part.ufl_element() not in ufl.H1)
        or (isinstance(part, GeometricQuantity) and not isinstance(part, ufl.SpatialCoordinate))
        for part in unique_pre_traversal(field)
    )


def call(field: Any, points: Array, name: str, shape: Shape = ()) -> Array:
    """A callable's values at points of shape (3, n), one row a component. Does not communicate."""
    count, width = points.shape[1], math.prod(shape)
    if count == 0:
        return np.zeros((width, 0) if shape else 0)
    values = field(points)
    if np.ma.is_masked(values):
        raise InputError(
            f"{name} returns masked values, and a field must have a value everywhere. Fill them "
            "with np.ma.filled or, to leave a part of the target out, observe the rest with "
            "observe_on="
        )
    if shape:
        return _components(values, (*shape, count), name).reshape(width, count)
    values = np.asarray(values)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (count,), (1, count)):
        raise InputError(
            f"{name} must return one real value a point: for x of shape {points.shape} it gave "
            f"{values.dtype} values of shape {values.shape}"
        )
    return np.broadcast_to(values.ravel(), count).astype(np.float64)


def _components(values: Any, shape: Shape, name: str) -> Array:
    """A list may mix arrays and numbers, such as [x[1], 0]."""
    if isinstance(values, list | tuple) and len(values) == shape[0] and len(shape) > 1:
        return np.array([_components(each, shape[1:], name) for each in values])
    values = np.asarray(values)
    if values.dtype.kind not in "biuf" or values.shape not in ((), shape):
        raise InputError(
            f"{name} must return real values of shape {shape}, one row a component, but gave "
            f"{values.dtype} values of shape {values.shape}"
        )
    return np.broadcast_to(values, shape).astype(np.float64)


def coefficients(nodes: Dofs, field: Field) -> Array | None:
    """The field's nodal values if it lies in V, and None if not."""
    if isinstance(field, fem.Constant):
        field = float(field.value)
    if isinstance(field, Real | ufl.classes.ScalarValue | ufl.classes.Zero):
        return np.full(nodes.owned, float(field))
    if isinstance(field, fem.Function) and same_space(nodes.V, field.function_space):
        return field.x.array[: nodes.owned].copy()
    return None


def nodal_values(nodes: Dofs, field: Field, name: str, cells: Indices, sign: int = 1) -> Array:
    """The field at the nodes of these cells.

    Where it jumps, a node takes the largest value around it, or with sign −1 the smallest, so that
    the result does not depend on the partition.
    """
    with all_or_none(nodes.comm):
        check_field(nodes.V, field, name)
        values = coefficients(nodes, field)
        if is_callable(field):
            values = call(field, nodes.coordinates.T.copy(), name)
        if values is not None:
            _refuse_nan(values, name)
    if values is not None:
        return values

    at_corners = values_at_corners(nodes, field, cells)
    local = np.full(nodes.local, -np.inf)
    with all_or_none(nodes.comm):
        _refuse_nan(at_corners, name)
        np.maximum.at(local, nodes.V.dofmap.list[cells].ravel(), sign * at_corners)
    return sign * nodes.largest(local)


def interpolated(space: StateSpace, field: Any, name: str, cells: Indices) -> Array:
    """As `nodal_values`, for a field with the shape of the state."""
    if not space.shape:
        return nodal_values(space, field, name, cells)
    with all_or_none(space.comm):
        field = as_field(space.V, field, name, space.shape)
        if is_callable(field):
            values = call(field, space.coordinates.T.copy(), name, space.shape)
    if is_callable(field):
        return values[space.components, np.arange(space.owned)]
    points, numbers = np.unique(space.reference_points, axis=0, return_inverse=True)
    compiled, local = compile_expression(space, field, points), np.full(space.local, -np.inf)
    with all_or_none(space.comm):
        if cells.size:
            values = compiled.eval(space.V.mesh, cells).reshape(cells.size, len(points), -1)
            own = values[:, numbers.ravel(), space.reference_components]
            np.maximum.at(local, space.of_cells[cells], own)
    return space.largest(local)


def _refuse_nan(values: Array, name: str) -> None:
    if np.isnan(values).any():
        raise InputError(f"{name} contains NaN")
