"""Which nodes belong to which entry of `Solution.actuators()`."""

import numpy as np

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.components import component_labels
from dualsparse._parallel import Array

MOST_NUMBERED = 12


def actuator_numbers(answer: Answer, actuators: list[Actuator]) -> Array:
    """For each owned node, its actuator's number from 1, times its sign. Zero for the weaker."""
    nodes, control = answer.layout.nodes, answer.fields.sparse_control
    numbers = np.zeros(nodes.owned)
    if not actuators:
        return numbers
    if (sites := answer.layout.sites).names:
        # Where candidates overlap, the stronger shows.
        for number, each in reversed(list(enumerate(actuators[:MOST_NUMBERED], 1))):
            numbers[sites.on_nodes(sites.control({each.name: 1.0})) > 0] = each.sign * number
        return numbers
    labels = component_labels(nodes, answer.layout.control.corners, np.sign(control))
    acting = labels >= 0
    pieces = np.unique(np.concatenate(nodes.comm.allgather(np.unique(labels[acting]))))
    x = nodes.coordinates[:, : len(actuators[0].centroid)]
    rows = answer.layout.weights[:, None] * np.c_[np.ones(nodes.owned), control, x]
    moments = np.zeros((pieces.size, rows.shape[1]))
    np.add.at(moments, np.searchsorted(pieces, labels[acting]), rows[acting])
    moments = nodes.comm.allreduce(moments)
    moments[:, 2:] /= moments[:, :1]

    # The centroid alone would not tell a ring from what lies in its middle.
    scale = np.abs(moments).max(axis=0)
    scale[2:] = scale[2:].max() or 1
    for number, each in enumerate(actuators[:MOST_NUMBERED], 1):
        distances = np.abs((moments - [each.size, each.integral, *each.centroid]) / scale)
        numbers[labels == pieces[distances.sum(axis=1).argmin()]] = each.sign * number
    return numbers
