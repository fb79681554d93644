"""Quadrature over cells or facets in NumPy, for what a form cannot express."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from dualsparse._dolfinx import basis_values, cell_nodes
from dualsparse._parallel import Array, Indices

_POINTS_PER_BATCH = 100_000


@dataclass(frozen=True)
class Batch:
    """A quadrature rule on some cells, or on the same facet of some cells."""

    entities: Indices  # the places of these cells among those that were asked for
    nodes: Indices  # (cells, basis functions); only those that do not vanish there
    basis: Array  # (points, basis functions)
    x: Array  # (3, cells, points)
    weights: Array  # (cells, points)


def batches(
    V: fem.FunctionSpace,
    cells: Indices,
    facets: Indices | None,
    degree: int,
    thickness: fem.Function | None = None,
) -> Iterator[Batch]:
    """Walk over the cells or, if given, over one local facet of each. Does not communicate.

    The weights include the thickness.
    """
    cell_type = V.mesh.basix_cell()
    dimension = V.mesh.topology.dim - (facets is not None)
    corners = basix.geometry(cell_type)
    geometry = V.mesh.ufl_domain().ufl_coordinate_element().basix_element
    shapes = basix.cell.subentity_types(cell_type)[dimension]

    for index, vertices in enumerate(basix.topology(cell_type)[dimension]):
        points, weights = basix.make_quadrature(shapes[index], degree)
        spanning = [1, 2, 4] if shapes[index] == basix.CellType.hexahedron else [1, 2, 3]
        axes = corners[vertices][spanning[:dimension]] - corners[vertices[0]]
        points = corners[vertices[0]] + points @ axes
        basis = basis_values(V.element.basix_element, points)[:, vertices]
        table = geometry.tabulate(1, points)[..., 0]
        slopes = np.tensordot(axes, table[1:], axes=1)
        if V.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            slopes = slopes[:, :1]

        chosen = np.arange(cells.size) if facets is None else np.flatnonzero(facets == index)
        size = max(1, _POINTS_PER_BATCH // weights.size)
        for start in range(0, chosen.size, size):
            entities = chosen[start : start + size]
            part = cells[entities]
            positions = V.mesh.geometry.x.T[:, cell_nodes(V.mesh)[part]]
            jacobians = _spanned_measure([positions @ slope.T for slope in slopes])
            nodes = V.dofmap.list[part][:, vertices]
            if thickness is not None:
                jacobians = jacobians * _values(thickness, part, points)
            yield Batch(entities, nodes, basis, positions @ table[0].T, jacobians * weights)


def _values(function: fem.Function, cells: Indices, points: Array) -> Array:
    space = function.function_space
    basis = basis_values(space.element.basix_element, points)
    return function.x.array[space.dofmap.list[cells]] @ basis.round(14).T


def _spanned_measure(tangents: list[Array]) -> Array:
    """The length, area or volume spanned by vectors with their components on the first axis."""
    if len(tangents) == 1:
        return np.linalg.norm(tangents[0], axis=0)
    normal = np.cross(tangents[0], tangents[1], axis=0)
    if len(tangents) == 2:
        return np.linalg.norm(normal, axis=0)
    return np.abs((normal * tangents[2]).sum(axis=0))
