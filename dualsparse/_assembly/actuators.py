"""The pieces of a control's support."""

from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.answer import Answer

_TIE = 1e-3


@dataclass(frozen=True)
class Actuator:
    """A candidate in use, or a connected piece of the support on which the control has one sign."""

    sign: int
    centroid: tuple[float, ...]
    size: float  # length, area or volume, times any thickness; 1 for a point
    integral: float  # of `sparse_control` over the piece
    name: str | None = None  # of the candidate


def find_actuators(answer: Answer) -> list[Actuator]:
    """Strongest first."""
    layout = answer.layout
    moments, names = layout.sites.pieces(layout.weights, answer.controls.sparse_control)

    # Pieces of nearly equal strength keep their order, whatever the rounding.
    strength = np.abs(moments[:, 1])
    order = np.argsort(-strength)
    ranks = np.cumsum(strength[order] < (1 - _TIE) * np.roll(strength[order], 1))
    order = order[np.lexsort((order, ranks))]
    return [
        Actuator(int(np.sign(size)), tuple(c / abs(size) for c in x), abs(size), integral, names[i])
        for i, (size, integral, *x) in zip(order, moments[order].tolist(), strict=True)
    ]
