"""Which nodes belong to which entry of `actuators()`."""

import numpy as np

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.components import component_labels
from dualsparse._parallel import Array

MOST_NUMBERED = 12


def actuator_numbers(answer: Answer, actuators: list[Actuator]) -> Array:
    """For each owned node, its actuator's number from 1. Zero for the weaker ones."""
    nodes, schedules = answer.layout.nodes, np.atleast_2d(answer.fields.sparse_control)
    numbers = np.zeros(nodes.owned)
    if not actuators:
        return numbers
    if (sites := answer.layout.sites).names:
        # Where candidates overlap, the stronger shows.
        for number, each in reversed(list(enumerate(actuators[:MOST_NUMBERED], 1))):
            numbers[sites.on_nodes(sites.control({each.name: 1.0})) > 0] = number
        return numbers
    labels = component_labels(nodes, answer.layout.control.corners, schedules)
    acting = labels >= 0
    pieces = np.unique(np.concatenate(nodes.comm.allgather(np.unique(labels[acting]))))
    x = nodes.coordinates[acting, : len(actuators[0].centroid)]
    # One number stands for a whole schedule.
    blend = np.sqrt(1 + np.arange(len(schedules)))
    rows = np.c_[np.ones(len(x)), (blend @ schedules)[acting], x]
    moments = np.zeros((pieces.size, rows.shape[1]))
    rows *= answer.layout.weights[acting, None]
    np.add.at(moments, np.searchsorted(pieces, labels[acting]), rows)
    moments = nodes.comm.allreduce(moments)
    moments[:, 2:] /= moments[:, :1]

    # The centroid alone would not tell a ring from what lies in its middle.
    scale = np.abs(moments).max(axis=0)
    scale[2:] = scale[2:].max()
    scale[scale == 0] = 1
    for number, each in enumerate(actuators[:MOST_NUMBERED], 1):
        wanted = [each.size, blend @ np.atleast_1d(each.integral), *each.centroid]
        numbers[labels == pieces[np.abs((moments - wanted) / scale).sum(axis=1).argmin()]] = number
    return numbers
