"""What a control pushes, or what is observed: an expression that is linear in the state."""

from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Derivative, Expr, GeometricFacetQuantity, Restricted

from dualsparse._assembly.checks import check_form
from dualsparse._assembly.fields import has_part
from dualsparse._assembly.forms import compile_expression
from dualsparse._assembly.state_space import StateSpace
from dualsparse._dolfinx import interpolation_points
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none

_EXAMPLES = {"control_via": "v[2] or dot(v, n)", "observe_via": "y[2] or -grad(y)"}


class Quantity:
    """Without an expression, it is the state's value. Making one does not communicate."""

    def __init__(self, space: StateSpace, expression: Expr | None = None, name: str = "") -> None:
        self.space, self.name, self.is_value = space, name, expression is None
        self.is_nodal = self.is_value and space.is_nodal  # whether it is read off the nodes
        self._expression = ufl.TestFunction(space.V) if expression is None else expression
        (self._argument,) = ufl.algorithms.extract_arguments(self._expression)
        self.shape: tuple[int, ...] = self._expression.ufl_shape
        self.has_derivatives = has_part(self._expression, Derivative)
        self.needs_facets = has_part(self._expression, GeometricFacetQuantity, Restricted)

    @classmethod
    def given(cls, space: StateSpace, via: Any, name: str) -> Self:
        """From a user's `control_via` or `observe_via`, with copies of its coefficients."""
        if via is None:
            return cls(space, None, name)
        is_control = name == "control_via"
        kind = "test function v" if is_control else "trial function y"
        rule = f"{name} must be a UFL expression that is linear in the {kind}"
        if not isinstance(via, Expr) or via.ufl_free_indices:
            raise InputError(f"{rule}, such as {_EXAMPLES[name]}, not {type(via).__name__}")
        arguments = ufl.algorithms.extract_arguments(via)
        if [each.number() for each in arguments] != [int(not is_control)]:
            raise InputError(f"{rule}, and has no other argument; for example {_EXAMPLES[name]}")
        if is_control and via.ufl_shape:
            raise InputError(f"control_via must be scalar, but has the shape {via.ufl_shape}")
        tested = ufl.replace(
            via, {arguments[0]: ufl.TestFunction(arguments[0].ufl_function_space())}
        )
        total = (
            sum(tested[index] for index in np.ndindex(via.ufl_shape)) if via.ufl_shape else tested
        )
        check_form(space.V, total * ufl.dx, name, arity=1)
        copies = {f: f.copy() for f in ufl.algorithms.extract_coefficients(via)}
        for constant in ufl.algorithms.extract_type(via, ufl.Constant):
            copies[constant] = fem.Constant(space.V.mesh, constant.value.copy())
        return cls(space, ufl.replace(via, copies), name)

    def of(self, state: Expr) -> Expr:
        return state if self.is_value else ufl.replace(self._expression, {self._argument: state})

    @property
    def test(self) -> Expr:
        return self.of(ufl.TestFunction(self.space.V))

    @property
    def trial(self) -> Expr:
        return self.of(ufl.TrialFunction(self.space.V))

    def require_in_cells(self, feature: str) -> None:
        if self.needs_facets:
            raise InputError(
                f"{self.name} has a facet's normal or side in it, so it needs a measure over "
                f"facets, and cannot be combined with {feature}"
            )

    def at_nodes(self, state: Array) -> Array:
        """(owned nodes, components), for a state on the owned unknowns. A jump is averaged."""
        if self.is_nodal:
            return state[:, None]
        nodes, cells, width = self.space.nodes, self.space.cells, int(np.prod(self.shape))
        expression = self.of(self.space.function(state))
        compiled = compile_expression(nodes, expression, interpolation_points(nodes.V))
        corners = nodes.V.dofmap.list[cells].ravel()
        with all_or_none(nodes.comm):
            values = compiled.eval(nodes.V.mesh, cells) if cells.size else np.zeros(0)
        columns = np.c_[values.reshape(corners.size, width), np.ones(corners.size)].T
        *sums, counts = (nodes.summed(np.bincount(corners, x, nodes.local)) for x in columns)
        return np.column_stack(sums) / counts[:, None]
