"""Fields of each kind, read at points of cells or facets. Only making an evaluator communicates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.at_vertices import local_means
from dualsparse._assembly.fields import as_field, call, coefficients, is_callable, may_jump
from dualsparse._assembly.forms import compile_expression
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.state_space import StateSpace
from dualsparse._dolfinx import basis_values, vector_values
from dualsparse._parallel import Array, Indices

_ASKEW = np.array([1, np.e, np.pi])


@dataclass(frozen=True, eq=False)
class CellPoints:
    """The same points in each of some cells, or on the same side of each."""

    cells: Indices
    side: int
    reference: Array  # in the reference cell
    x: Array  # (cells, points, 3)


type Evaluator = Callable[[CellPoints], Array]  # it gives (cells, points, components)


def of_nodes(nodes: Nodes, table: Array) -> Evaluator:
    """The table has a row for each owned node."""
    local = np.column_stack([nodes.with_ghosts(column) for column in table.T])

    def read(at: CellPoints) -> Array:
        basis = basis_values(nodes.V.element.basix_element, at.reference).round(14)
        return basis @ local[nodes.V.dofmap.list[at.cells]]

    return read


def of_state(space: StateSpace, state: Array) -> Evaluator:
    local, of_cells = space.with_ghosts(state), space.of_cells

    def read(at: CellPoints) -> Array:
        basis = space.basis_at(at.reference).round(14)
        return np.tensordot(local[of_cells[at.cells]], basis, (1, 2))

    return read


def of_observed(answer: Answer, region: Region, points: Array) -> Evaluator:
    """For these reference `points` of each cell or facet of a region."""
    layout, state = answer.layout, answer.fields.state
    field = layout.observed.of(layout.space.function(state))
    if _is_seen_by_means(answer):
        return _of_means(answer, field)
    return _of_expression(region, field, points)


def of_target(answer: Answer, region: Region, points: Array) -> Evaluator:
    """As `of_observed`."""
    nodes, shape = answer.layout.nodes, answer.layout.observed.shape
    target = as_field(nodes.V, answer.target, "target", shape)
    if _is_seen_by_means(answer) or _has_no_point_values(target, region):
        return _of_means(answer, target)
    if not shape and (values := coefficients(nodes, target)) is not None:
        return of_nodes(nodes, values[:, None])
    if is_callable(target):
        return _of_callable(target, shape)
    return _of_expression(region, target, points)


def _is_seen_by_means(answer: Answer) -> bool:
    """Whether no one cell has what is observed. The target is then smoothed as that is."""
    via, region = answer.layout.observed, answer.layout.observation
    is_between = isinstance(region, Region) and region.is_interior
    return via.needs_facets or (is_between and may_jump(via.test))


def _has_no_point_values(target: Any, region: Region) -> bool:
    if is_callable(target):
        return False
    elements = [each.ufl_element() for each in ufl.algorithms.extract_coefficients(target)]
    return any(x.is_quadrature for x in elements) or (region.is_interior and may_jump(target))


def _of_means(answer: Answer, field: Any) -> Evaluator:
    layout = answer.layout
    assert isinstance(layout.observation, Region)
    return of_nodes(layout.nodes, local_means(layout.observation, field, layout.observed.shape))


def _of_callable(target: Any, shape: tuple[int, ...]) -> Evaluator:
    def read(at: CellPoints) -> Array:
        # A target need only be integrable: it may be singular at a node.
        with np.errstate(all="ignore"):
            values = call(target, at.x.reshape(-1, 3).T.copy(), "target", shape)
        return values.T.reshape(*at.x.shape[:2], math.prod(shape))

    return read


def _of_expression(region: Region, field: Any, points: Array) -> Evaluator:
    mesh, shape = region.nodes.V.mesh, field.ufl_shape
    if not region.of_cells:
        # Collective, and evaluation would do it on only the ranks with observed facets.
        mesh.topology.create_entity_permutations()
    components = [field[index] for index in np.ndindex(shape)] if shape else [field]
    located = ufl.as_vector([*components, *ufl.SpatialCoordinate(mesh)])
    compiled, width = compile_expression(region.nodes, located, points), len(components)

    def read(at: CellPoints) -> Array:
        if region.of_cells:
            return vector_values(compiled, mesh, at.cells)[..., :width]
        facets = np.column_stack([at.cells, np.full_like(at.cells, at.side)])
        found = vector_values(compiled, mesh, facets)
        # DOLFINx rotates and reflects a facet's points; sorting along one direction pairs them up.
        direction = _ASKEW[: mesh.geometry.dim]
        theirs = np.argsort(found[..., width:] @ direction)
        ours = np.argsort(at.x[..., : direction.size] @ direction)
        order = np.take_along_axis(theirs, ours.argsort(), 1)
        return np.take_along_axis(found[..., :width], order[..., None], 1)

    return read
