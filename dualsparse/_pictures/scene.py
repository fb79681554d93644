"""All that a picture shows, gathered from the ranks. Drawing it needs no communication."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from dolfinx import fem

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._parallel import Array, global_max
from dualsparse._pictures.cameras import Cameras, choose_cameras
from dualsparse._pictures.subject import Subject
from dualsparse._pictures.views import View


@dataclass(frozen=True)
class Readings:
    """One row or entry a sensor. A reading that is left out is NaN."""

    points: Array
    measured: Array
    misfit: Array  # the state minus the reading


@dataclass(frozen=True)
class Scene:
    """Valid on rank 0."""

    views: dict[str, list[View]]  # for "target", "state", "error" and "control"
    # The least and the greatest value on the whole mesh, in view or not.
    state_range: Array
    control_range: Array
    actuators: list[Actuator]
    support_share: float
    readings: Readings | None
    constant_target: float | None  # if it was given as one number


def compose(answer: Answer, cameras: Cameras | None = None) -> Scene:
    """Give `cameras` to see several answers from the same places."""
    subject = Subject(answer)
    cameras = cameras or choose_cameras(subject)
    state_range, control_range = (
        np.array([sign * global_max(subject.comm, sign * values, -np.inf) for sign in (-1, 1)])
        for values in (answer.fields.state, answer.fields.sparse_control)
    )
    return Scene(
        {name: [subject.view(camera) for camera in each] for name, each in cameras.items()},
        state_range,
        control_range,
        subject.actuators,
        answer.support_share(),
        _readings(answer),
        float(answer.target) if isinstance(answer.target, Real | fem.Constant) else None,
    )


def _readings(answer: Answer) -> Readings | None:
    sensors = answer.layout.observation
    if not isinstance(sensors, LocatedSensors):
        return None
    fitted = sensors.read(answer.layout.nodes.function(answer.fields.state))
    measured = np.full(fitted.size, np.ma.asarray(answer.target, dtype=float).filled(np.nan))
    return Readings(sensors.points, measured, fitted - measured)
