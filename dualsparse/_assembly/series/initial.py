"""The initial state at the unknowns."""

from itertools import combinations
from typing import Any

import numpy as np
import ufl

from dualsparse._assembly.fields import Field, call, interpolated, is_callable, may_jump
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.steady import Physics
from dualsparse._parallel import Array, all_or_none, global_max, global_sum, require

_LEAST_JUMP = 1e-3  # of the field's range; a smaller one misplaces no heat that counts
_HALVINGS = 30  # leave a billionth of an edge, across which only a jump differs that much


def initial_state(physics: Physics, initial: Any, capacity: Any) -> Array:
    """A continuous field's own values. One with a jump has none there, and is averaged.

    The means are weighted by the capacity, so that the body starts with the heat that it was given.
    """
    space, nodes = physics.space, physics.space.nodes
    values = interpolated(space, initial, "initial", nodes.cells)
    require(nodes.comm, np.isfinite(values).all(), "initial contains NaN or infinity")
    if not space.is_nodal or isinstance(capacity, ufl.Form):
        return values
    if _jumps_between_nodes(nodes, initial, values) if is_callable(initial) else may_jump(initial):
        domain = Region(nodes, None, "the mesh", physics.thickness)
        heat, held = domain.weighted_loads(initial, "initial", capacity, "capacity")
        np.divide(heat, held, out=values, where=held > 0)
        require(nodes.comm, np.isfinite(values).all(), "initial contains NaN or infinity")
    return values


def _jumps_between_nodes(nodes: Nodes, function: Field, values: Array) -> bool:
    """By bisection between the corners of each cell, into the half that differs more."""
    comm, places, local = nodes.comm, nodes.local_coordinates, nodes.with_ghosts(values)
    least = _LEAST_JUMP * (global_max(comm, values, -np.inf) + global_max(comm, -values, -np.inf))
    found = False
    with all_or_none(comm), np.errstate(all="ignore"):
        for ends in combinations(nodes.V.dofmap.list[nodes.cells].T, 2):
            x, y = places[np.array(ends)], local[np.array(ends)]
            for _ in range(_HALVINGS):
                differs = np.abs(y[0] - y[1]) > least
                x, y = x[:, differs], y[:, differs]
                middle = x.mean(axis=0)
                value = call(function, middle.T.copy(), "initial")
                nearer = np.abs(y - value).argmin(axis=0), np.arange(value.size)
                x[nearer], y[nearer] = middle, value
            if found := bool(y.size):
                break
    return bool(global_sum(comm, found)[0])
