"""Checks of the arguments. They do not communicate: call them inside `all_or_none`."""

import math
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, MeshTags
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dualsparse._dolfinx import arity_fault, element_signature
from dualsparse._errors import InputError

_CELLS = (CellType.triangle, CellType.quadrilateral, CellType.tetrahedron, CellType.hexahedron)


def check_space(V: Any, name: str = "V") -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"{name} must be a DOLFINx function space, not {type(V).__name__}")
    if V.component():
        raise InputError(f"{name} is a part of another space; collapse it, or pass the whole")
    if not all(map(_is_lagrange, simple_elements(V.ufl_element()))):
        raise InputError(
            f"{name} must be a continuous Lagrange space, of scalars, of vectors or mixed, as "
            f'functionspace(mesh, ("Lagrange", 1)) makes one; it has {V.ufl_element()}'
        )
    if V.mesh.topology.cell_type not in _CELLS:
        raise InputError(
            f"{name} is on {V.mesh.topology.cell_type.name} cells; its mesh must have triangles, "
            "quadrilaterals, tetrahedra or hexahedra"
        )
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError(f"{name} is on a single-precision mesh; create it with dtype=float64")


def simple_elements(element: Any) -> list[Any]:
    """The scalars and vectors of an element, which may be mixed."""
    if not element.is_mixed:
        return [element]
    return [simple for part in element.sub_elements for simple in simple_elements(part)]


def _is_lagrange(element: Any) -> bool:
    return (
        len(element.reference_value_shape) < 2
        and element.element_family == basix.ElementFamily.P
        and not element.discontinuous
        and element.basix_element.interpolation_is_identity
    )


def is_degree_one_lagrange(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    is_scalar = not (element.is_mixed or element.reference_value_shape or V.component())
    return is_scalar and _is_lagrange(element) and element.degree == 1


def same_space(V: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    """Whether coefficients in `other` can be read as coefficients in V. Alike on all ranks."""
    if other.ufl_domain() != V.ufl_domain() or other.component():
        return False
    return other.ufl_element() == V.ufl_element() or all(map(is_degree_one_lagrange, (V, other)))


def check_mesh(V: fem.FunctionSpace, item: ufl.Form | ufl.core.expr.Expr, name: str) -> None:
    parts = [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]
    domains = list(item.ufl_domains()) if isinstance(item, ufl.Form) else []
    for part in parts:
        domains += ufl.domain.extract_domains(part)
    if any(domain != V.ufl_domain() for domain in domains):
        raise InputError(f"{name} is defined on another mesh than V")


def check_form(V: fem.FunctionSpace, form: Any, name: str, arity: int, advice: str = "") -> None:
    """`advice` ends the message if the form is of another kind."""
    kind = {1: "linear form (a test function only)", 2: "bilinear form (trial and test function)"}
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be a UFL {kind[arity]}, not {type(form).__name__}")
    check_mesh(V, form, name)
    arguments = ufl.algorithms.extract_arguments(form)
    if [argument.number() for argument in arguments] != list(range(arity)):
        raise InputError(f"{name} must be a {kind[arity]}; its arity is {len(arguments)}{advice}")
    if not all(same_space(V, argument.ufl_function_space()) for argument in arguments):
        raise InputError(f"the trial and test functions of {name} must come from V")
    expanded = remove_complex_nodes(ufl.algorithms.expand_derivatives(form))
    if fault := arity_fault(expanded, arguments):
        raise InputError(f"every term of {name} must be a {kind[arity]}: {fault}{advice}")
    for integral in form.integrals():
        tags = integral.subdomain_data()
        if integral.subdomain_id() != "everywhere" and tags is None:
            raise InputError(
                f"{name} integrates over the part {integral.subdomain_id()} with a measure that "
                "has no subdomain_data"
            )
        if integral.subdomain_id() != "everywhere" and isinstance(tags, MeshTags):
            check_tags(V, tags, integral.integral_type(), name)


def check_tags(V: fem.FunctionSpace, tags: MeshTags, integral_type: str, name: str) -> None:
    """DOLFINx takes the tagged indices on trust, and they may be in range on some ranks only."""
    if getattr(tags.topology, "_cpp_object", tags.topology) is not V.mesh.topology._cpp_object:
        raise InputError(f"the tags of {name} belong to another mesh than V")
    if tags.dim != (dimension := entity_dimension(V, integral_type)):
        raise InputError(f"the tags of {name} have dimension {tags.dim}, not {dimension}")


def entity_dimension(V: fem.FunctionSpace, integral_type: str) -> int:
    top = V.mesh.topology.dim
    return {"cell": top, "ridge": top - 2, "vertex": 0}.get(integral_type, top - 1)


def check_conditions(V: fem.FunctionSpace, bcs: Any) -> None:
    if not isinstance(bcs, list | tuple) or not all(isinstance(b, fem.DirichletBC) for b in bcs):
        raise InputError("bcs must be a list of DirichletBC objects, or [] for none")
    for bc in bcs:
        space = getattr(bc.function_space, "_cpp_object", bc.function_space)
        if space.mesh is not V.mesh._cpp_object:
            raise InputError("bcs holds a condition on another mesh than V")
        is_alike = not space.component() and element_signature(space) == element_signature(V)
        if not (is_alike or V._cpp_object.contains(space)):
            raise InputError("bcs holds a condition in another space than V")


def split_bounds(bounds: Any, name: str = "bounds") -> tuple[Any, Any]:
    """The lower and the upper bound, with infinities for those left out."""
    if bounds is None:
        return -math.inf, math.inf
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError(f"{name} must be a pair (lower, upper), not {bounds!r}")
    lower, upper = bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
