"""Integrals of a field against a quantity of the state, over a region."""

import basix.ufl
import numpy as np
from dolfinx import fem

from dualsparse._assembly.fields import Field, as_field, call, is_callable
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._assembly.state_space import StateSpace
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, global_sum
from dualsparse._petsc.matrix import Matrix

_EXTRA_DEGREE = 2  # of a callable, beyond the state's, so that its error does not show


def moments(
    region: Region, quantity: Quantity, field: Field, name: str, mass: Matrix | None = None
) -> tuple[Array, float]:
    """∫ field · quantity(φ) for each owned unknown, and ∫ field². A `mass` saves an assembly."""
    if quantity.is_nodal:
        return region.load(field, name, mass)
    space = quantity.space
    with all_or_none(space.comm):
        field = as_field(space.V, field, name, quantity.shape)
    degree = None
    if is_callable(field):
        field, degree = sampled(region, space, field, name, quantity.shape)
    load, square = region.integrate(space, field, quantity.test, name, degree)
    if not np.isfinite(square := global_sum(space.comm, square)[0]):
        raise InputError(f"{name} contains NaN or infinity")
    return load, square


def sampled(
    region: Region, space: StateSpace, field: Field, name: str, shape: tuple[int, ...] = ()
) -> tuple[fem.Function, int | None]:
    """A callable as a function that forms can hold, and the degree of any rule that it needs."""
    mesh = space.V.mesh
    cell, degree = mesh.topology.cell_name(), None
    if region.of_cells:
        degree = 2 * space.degree + _EXTRA_DEGREE
        element = basix.ufl.quadrature_element(cell, value_shape=shape, degree=degree)
    else:  # a facet has no such element
        order = space.degree + _EXTRA_DEGREE
        element = basix.ufl.element("Lagrange", cell, order, shape=shape or None)
    function = fem.Function(fem.functionspace(mesh, element))
    with all_or_none(space.comm):
        if region.cells.size:
            function.interpolate(lambda x: call(field, x, name, shape), np.unique(region.cells))
    return function, degree
