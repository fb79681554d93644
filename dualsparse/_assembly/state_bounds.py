"""The bounds of the state at the nodes, checked."""

import math
from numbers import Real

import numpy as np

from dualsparse._assembly.checks import split_bounds
from dualsparse._assembly.fields import nodal_values
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.nodal_data import Bounds
from dualsparse._discrete.constraints import StateBounds
from dualsparse._errors import InfeasibleError, InputError
from dualsparse._parallel import all_or_none, global_max

_ROUNDING = 1e-12


def nodal_state_bounds(layout: Layout, bounds: Bounds) -> StateBounds:
    """Where a bound jumps, a node takes the stricter value."""
    nodes, free, lift = layout.space, layout.free.indices, layout.lift
    with all_or_none(nodes.comm):
        floor_field, ceiling_field = split_bounds(bounds, "state_bounds")
        is_open = all(isinstance(x, Real) and math.isinf(x) for x in (floor_field, ceiling_field))
        if nodes.shape and not is_open:
            raise InputError(
                "state_bounds cannot be combined with a vector or mixed space; limit a mean or a "
                "component with a Constraint instead"
            )
    cells = nodes.cells
    floor = nodal_values(nodes, floor_field, "the floor of state_bounds", cells)
    ceiling = nodal_values(nodes, ceiling_field, "the ceiling of state_bounds", cells, sign=-1)
    given_size = global_max(nodes.comm, np.abs(lift) * (not nodes.is_mixed))

    def place(node: int) -> str:
        point = nodes.coordinates[node, : nodes.V.mesh.geometry.dim]
        return f"({', '.join(f'{x:.6g}' for x in point)})"

    # A formula that should vanish on the boundary, such as sin πx, does so only to rounding.
    finite = np.abs(np.r_[floor[np.isfinite(floor)], ceiling[np.isfinite(ceiling)]])
    slack = _ROUNDING * min(global_max(nodes.comm, finite, given_size), max(given_size, 1e3))
    with all_or_none(nodes.comm):
        broken = (lift < floor - slack) | (lift > ceiling + slack)
        broken[free] = False
        crossed = (floor > ceiling + slack) | (floor == math.inf) | (ceiling == -math.inf)
        for node in np.flatnonzero(crossed)[:1]:
            raise InputError(
                f"state_bounds are crossed: no value lies between {floor[node]:g} and "
                f"{ceiling[node]:g}, at {place(node)}"
            )
        for node in np.flatnonzero(broken)[:1]:
            raise InfeasibleError(
                f"no control can meet state_bounds: the Dirichlet value {lift[node]:g} at "
                f"{place(node)} is not between {floor[node]:g} and {ceiling[node]:g}. Make the "
                "bounds infinite there, or change bcs; by default the whole boundary is held at 0"
            )
    floor = np.minimum(floor, ceiling)
    return StateBounds(floor[free], ceiling[free], given_size, lambda i: place(free[i]))
