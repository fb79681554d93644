"""The weight of the package's own integrals: the depth of a plate, or 2πr about an axis."""

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.fields import Field, call, check_field, coefficients, is_callable
from dualsparse._assembly.forms import compile_expression
from dualsparse._assembly.nodes import Nodes
from dualsparse._dolfinx import interpolation_points
from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none, global_max

_HIGHEST_DEGREE = 2
_ROUNDING = 1e-12  # nodes on an axis may miss it by this share of the largest radius


def cellwise_thickness(nodes: Nodes, field: Field | None) -> fem.Function | None:
    """A copy of the field as a polynomial on each cell, which forms and NumPy can both evaluate."""
    if field is None:
        return None
    mesh, corners = nodes.V.mesh, nodes.V.dofmap.list
    with all_or_none(nodes.comm):
        check_field(nodes.V, field, "thickness")
        at_nodes = coefficients(nodes, field)
        if is_callable(field):
            at_nodes = call(field, nodes.coordinates.T.copy(), "thickness")
    if at_nodes is not None:
        space = fem.functionspace(mesh, ("DG", 1))
        values = nodes.with_ghosts(at_nodes)[corners]
    else:
        degree = min(ufl.algorithms.estimate_total_polynomial_degree(field), _HIGHEST_DEGREE)
        space = fem.functionspace(mesh, ("DG", degree))
        compiled = compile_expression(nodes, field, interpolation_points(space))
        values = np.zeros(space.dofmap.list.shape)
        with all_or_none(nodes.comm):
            if values.size:
                values[:] = compiled.eval(mesh, np.arange(len(values), dtype=np.int32))

    rounding = _ROUNDING * global_max(nodes.comm, values[np.isfinite(values)])
    with all_or_none(nodes.comm):
        if not np.isfinite(values).all():
            raise InputError("thickness contains NaN or infinity")
        wrong = (values.min(axis=1) < -rounding) | (values.max(axis=1) <= rounding)
        if wrong.any():
            place = nodes.local_coordinates[corners[wrong.argmax()]].mean(axis=0)
            raise InputError(
                "thickness must be positive inside every cell, but falls to "
                f"{values[wrong.argmax()].min():g} near {tuple(place.tolist())}"
            )
    thickness = fem.Function(space)
    thickness.x.array[space.dofmap.list] = np.where(values > rounding, values, 0.0)
    return thickness


def weighted(integrand: ufl.core.expr.Expr, thickness: fem.Function | None) -> ufl.core.expr.Expr:
    return integrand if thickness is None else thickness * integrand


def degree_of(thickness: fem.Function | None) -> int:
    return 0 if thickness is None else thickness.ufl_element().degree
