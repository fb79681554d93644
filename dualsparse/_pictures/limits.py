"""Which limits are active. Those on the state, and ramps, are so if their multiplier is not 0."""

import numpy as np

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import SIDES, Answer
from dualsparse._discrete.constraints import RAMP
from dualsparse._parallel import Array, Indices, Mask, global_sum
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.views import box_of

_AT_BOUND = 1e-5  # of a bound; no colour or label tells a control that is nearer from it
_BOXES_ACROSS = 50  # the mesh; a picture has no room for more than one marker in each
_DECIMALS = 9  # that rounding leaves alone


def state_bound_points(answer: Answer) -> dict[str, Array]:
    """For each active bound of one state, points at which it is so; not all, if they are dense."""
    space, nu = answer.layout.space, answer.fields.nu
    low, high = box_of(space.comm, space.V.mesh.geometry.x)
    spacing, found = (high - low).max() / _BOXES_ACROSS, {}

    def thinned(x: Array) -> Array:
        return x[one_a_box((x - low) / spacing)]

    for name, is_active in state_bound_steps(answer).items():
        if is_active.any():
            own = thinned(space.coordinates[SIDES[name] * nu > 0])
            found[name] = thinned(np.concatenate(space.comm.allgather(own)))
    return found


def one_a_box(points: Array) -> Indices:
    """The lowest of the points in each box of a grid with a spacing of one, in whatever order."""
    order = np.lexsort(points.round(_DECIMALS).T)
    return order[np.unique(np.floor(points[order].round(_DECIMALS)), axis=0, return_index=True)[1]]


def state_bound_steps(answer: Answer) -> dict[str, Mask]:
    """For the ceiling and the floor, whether it is active in each step."""
    comm, nu = answer.layout.space.comm, np.atleast_2d(answer.fields.nu)
    return {
        name: np.greater(global_sum(comm, *(sign * nu > 0).sum(axis=1)), 0)
        for name, sign in SIDES.items()
    }


def sites_at_bound(answer: Answer) -> Mask:
    """(steps, owned sites). A control that is off, or that its bounds fix, does not count."""
    controls = answer.controls
    u, lower, upper = np.atleast_2d(controls.control), controls.lower, controls.upper
    is_near = np.minimum(upper - u, u - lower) <= _AT_BOUND * np.abs(u)
    return is_near & (u != 0) & (lower < upper)


def actuators_at_bound(answer: Answer, actuators: list[Actuator], numbers: Array) -> Mask:
    """(numbered actuators, steps). `numbers` are those of `actuator_numbers`."""
    layout, at_bound = answer.layout, sites_at_bound(answer)
    counts = np.zeros((min(len(actuators), MOST_NUMBERED), len(at_bound)))
    for number, (row, each) in enumerate(zip(counts, actuators, strict=False), 1):
        own = numbers == number if each.name is None else layout.sites.control({each.name: 1}) != 0
        row[:] = global_sum(layout.nodes.comm, *at_bound[:, own].sum(axis=1))
    return counts > 0


def actuators_at_ramp(answer: Answer, actuators: list[Actuator]) -> Mask:
    """(numbered actuators, steps): whether the change into that step is as large as it may be."""
    numbered, steps = actuators[:MOST_NUMBERED], len(answer.step_weights)
    found = np.zeros((len(numbered), steps), dtype=bool)
    if (rows := answer.rows.get(RAMP)) is None or not rows.multipliers.any():
        return found
    levels = [answer.layout.sites.by_name(row) for row in answer.controls.control]
    changes, binds = (x.reshape(steps - 1, -1).T for x in (rows.values, rows.multipliers != 0))
    for row, each in zip(found, numbered, strict=True):
        # The rows leave out the candidates that have no ramp, so each is known by its changes.
        schedule = np.array([step[str(each.name)] for step in levels])
        misses = np.abs(changes - np.diff(schedule)).max(axis=1)
        row[1:] = binds[misses <= 10.0**-_DECIMALS * np.abs(schedule).max()].any(axis=0)
    return found
