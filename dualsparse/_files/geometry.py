"""Degree-1 functions on the nodes of a mesh's geometry, which curved cells have more of."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dualsparse._dolfinx import cell_nodes
from dualsparse._parallel import Array


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def on_geometry_nodes(function: fem.Function) -> Array:
    """Values at all of this rank's geometry nodes."""
    V = function.function_space
    basis = V.element.basix_element.tabulate(0, geometry_element(V.mesh).points)[0, :, :, 0]
    basis = basis.round(14)  # rounding error here would spoil exact zeros and bounds
    values = np.zeros(len(V.mesh.geometry.x))
    values[cell_nodes(V.mesh)] = function.x.array[V.dofmap.list] @ basis.T
    return values
