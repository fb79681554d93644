"""Fields at the nodes of a mesh's geometry: its vertices, and the further nodes of curved cells."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dualsparse._dolfinx import basis_values, cell_nodes
from dualsparse._parallel import Array

_DIGITS = 14  # of a basis function's value: rounding error would spoil exact zeros and bounds


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def on_geometry_nodes(function: fem.Function) -> Array:
    """A degree-1 function at all of this rank's geometry nodes; one row each if it is a vector."""
    V = function.function_space
    basis = basis_values(V.element.basix_element, geometry_element(V.mesh).points)
    values = np.zeros((len(V.mesh.geometry.x), V.dofmap.bs))
    for column, own in zip(values.T, function.x.array.reshape(-1, V.dofmap.bs).T, strict=True):
        column[cell_nodes(V.mesh)] = own[V.dofmap.list] @ basis.round(_DIGITS).T
    return values.reshape(len(values), *function.ufl_shape)
