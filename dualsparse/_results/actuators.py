"""The connected pieces of a control's support."""

from dataclasses import dataclass

import numpy as np

from dualsparse._parallel import Array
from dualsparse._problem.components import component_labels
from dualsparse._problem.regions import Region

_TIE = 1e-3


@dataclass(frozen=True)
class Actuator:
    """A connected piece of the support on which the control has one sign."""

    sign: int
    centroid: tuple[float, ...]
    size: float  # length, area or volume
    integral: float  # of `control` over the piece


def find_actuators(region: Region, signs: Array, control: Array, weights: Array) -> list[Actuator]:
    """Strongest first. `weights` is the share of the region that each node stands for."""
    nodes = region.nodes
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
