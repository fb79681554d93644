"""All that a picture shows, gathered from the ranks. Drawing it needs no communication."""

from dataclasses import dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._parallel import Array, global_max
from dualsparse._pictures.cameras import Cameras, choose_cameras
from dualsparse._pictures.pads import Offer
from dualsparse._pictures.subject import Subject
from dualsparse._pictures.views import View


@dataclass(frozen=True)
class Readings:
    """One row or entry a sensor. A reading that is left out is NaN."""

    points: Array
    measured: Array
    fitted: Array
    names: tuple[str, ...]  # empty if they have none

    @property
    def misfit(self) -> Array:
        return self.fitted - self.measured


@dataclass(frozen=True)
class Scene:
    """Valid on rank 0."""

    views: dict[str, list[View]]  # for "target", "state", "error" and "control"
    # The least and the greatest value on the whole mesh, in view or not.
    state_range: Array
    control_range: Array
    actuators: list[Actuator]
    offer: Offer | None
    support_share: float
    readings: Readings | None
    constant_target: float | None  # if it was given as one number
    has_target: bool


def compose(answer: Answer, cameras: Cameras | None = None) -> Scene:
    """Give `cameras` to see several answers from the same places."""
    subject = Subject.of(answer)
    return scene_of(subject, cameras or choose_cameras(subject))


def scene_of(subject: Subject, cameras: Cameras) -> Scene:
    answer, offer = subject.answer, subject.offer
    control = answer.fields.sparse_control
    if offer:
        # The nodes show what overlapping pads add up to, unless there are points among them.
        control = np.r_[offer.levels[offer.on_scale], [] if offer.is_point.any() else control]
    return Scene(
        {name: [subject.view(camera) for camera in each] for name, each in cameras.items()},
        extremes(subject.comm, answer.fields.state),
        extremes(subject.comm, control),
        subject.actuators,
        offer,
        answer.support_share(),
        readings_of(answer),
        float(answer.target) if isinstance(answer.target, Real | fem.Constant) else None,
        answer.tracked is not None,
    )


def extremes(comm: MPI.Comm, values: Array) -> Array:
    return np.array([-global_max(comm, -values, -np.inf), global_max(comm, values, -np.inf)])


def readings_of(answer: Answer) -> Readings | None:
    sensors = answer.tracked
    if not isinstance(sensors, LocatedSensors):
        return None
    fitted = sensors.probes @ answer.fields.state
    measured = answer.target.filled(np.nan)
    return Readings(sensors.points, measured, fitted, sensors.names)
