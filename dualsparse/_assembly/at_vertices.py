"""A state of any space, and what is observed of it, as values at the mesh's vertices."""

import math
from typing import Any

import basix
import numpy as np
import ufl

from dualsparse._assembly.fields import call, is_callable
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.regions import Region
from dualsparse._assembly.state_space import StateSpace
from dualsparse._parallel import Array


def state_at_vertices(space: StateSpace, state: Array) -> Array:
    """(owned nodes, components), for a state or an adjoint on the owned unknowns."""
    nodes = space.nodes
    basis = space.basis_at(basix.geometry(space.V.mesh.basix_cell()))
    unknowns = np.empty((nodes.local, basis.shape[1]), dtype=np.int32)
    unknowns[nodes.V.dofmap.list] = space.of_cells[:, basis.argmax(axis=2)]
    return space.with_ghosts(state)[unknowns[: nodes.owned]]


def observed_at_vertices(layout: Layout, state: Array) -> Array:
    """(owned nodes, components). What has a value only on facets is zero off the observed ones."""
    via, region = layout.observed, layout.observation
    if not via.needs_facets:
        return via.at_nodes(state)
    assert isinstance(region, Region)
    return local_means(region, via.of(layout.space.function(state)), via.shape)


def local_means(region: Region, field: Any, shape: tuple[int, ...]) -> Array:
    """(owned nodes, components): the mean around each node of a region, and zero at the others."""
    if not shape:
        components = [field]
    elif is_callable(field):
        components = [
            lambda x, row=row: call(field, x, "target", shape)[row]
            for row in range(math.prod(shape))
        ]
    else:
        components = [ufl.as_ufl(field)[index] for index in np.ndindex(shape)]
    loads = np.column_stack([region.load(each, "target")[0] for each in components])
    weights = region.load(1.0, "target")[0][:, None]
    return np.divide(loads, weights, out=np.zeros_like(loads), where=weights != 0)
