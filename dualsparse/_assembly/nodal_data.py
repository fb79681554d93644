"""β and the bounds of the control at the nodes, checked."""

import math

import numpy as np

from dualsparse._assembly.checks import split_bounds
from dualsparse._assembly.fields import Field, nodal_values
from dualsparse._assembly.regions import Region
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none

type Bounds = tuple[Field | None, Field | None] | None


def nodal_beta(control: Region, beta: Field, name: str = "beta") -> Array:
    """Zero outside the region."""
    values = nodal_values(control.nodes, beta, name, control.around)
    values = np.where(control.touched, values, 0.0)
    with all_or_none(control.nodes.comm):
        if (wrong := values[(values < 0) | np.isinf(values)]).size:
            raise InputError(f"{name} must be finite and not negative, but reaches {wrong[0]}")
    return values


def nodal_bounds(region: Region, bounds: Bounds) -> tuple[Array, Array]:
    """Zero outside the region."""
    nodes = region.nodes
    with all_or_none(nodes.comm):
        lower_field, upper_field = split_bounds(bounds)
    lower = nodal_values(nodes, lower_field, "the lower of the bounds", region.around)
    upper = nodal_values(nodes, upper_field, "the upper of the bounds", region.around, sign=-1)
    lower, upper = (np.where(region.touched, values, 0.0) for values in (lower, upper))
    with all_or_none(nodes.comm):
        empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
        if (crossed := np.flatnonzero(empty)).size:
            node = crossed[0]
            raise InputError(
                f"bounds are crossed: no value lies between {lower[node]} and {upper[node]}, "
                f"at {tuple(nodes.coordinates[node].tolist())}"
            )
    return lower, upper
