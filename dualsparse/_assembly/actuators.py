"""The connected pieces of a control's support."""

from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.components import component_labels
from dualsparse._parallel import Array

_TIE = 1e-3


@dataclass(frozen=True)
class Actuator:
    """A connected piece of the support on which the control has one sign."""

    sign: int
    centroid: tuple[float, ...]
    size: float  # length, area or volume
    integral: float  # of `sparse_control` over the piece


def find_actuators(answer: Answer) -> list[Actuator]:
    """Strongest first."""
    nodes, region, weights = answer.layout.nodes, answer.layout.control, answer.layout.weights
    control = answer.fields.sparse_control
    signs = np.sign(control)
    labels = component_labels(nodes, region.corners, signs)
    x = nodes.coordinates[:, : nodes.V.mesh.geometry.dim]
    moments = weights[:, None] * np.column_stack([signs, control, x])
    local = _totals(labels[labels >= 0], moments[labels >= 0])
    labels, moments = _totals(*map(np.concatenate, zip(*nodes.comm.allgather(local), strict=True)))

    # Pieces of nearly equal strength keep the order of their labels, whatever the rounding.
    strength = np.abs(moments[:, 1])
    order = np.argsort(-strength)
    ranks = np.cumsum(strength[order] < (1 - _TIE) * np.roll(strength[order], 1))
    return [
        Actuator(int(np.sign(size)), tuple(c / abs(size) for c in places), abs(size), integral)
        for size, integral, *places in moments[order[np.lexsort((order, ranks))]].tolist()
    ]


def _totals(labels: np.ndarray, rows: Array) -> tuple[np.ndarray, Array]:
    distinct, position = np.unique(labels, return_inverse=True)
    totals = np.zeros((distinct.size, rows.shape[1]))
    np.add.at(totals, position, rows)
    return distinct, totals
