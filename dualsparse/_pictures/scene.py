"""All that a picture shows, gathered from the ranks. Drawing it needs no communication."""

from dataclasses import dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.state_space import StateSpace
from dualsparse._parallel import Array, global_max
from dualsparse._pictures.cameras import Cameras, choose_cameras
from dualsparse._pictures.contents import Contents, size_of
from dualsparse._pictures.deformation import deformed_cameras
from dualsparse._pictures.pads import Offer
from dualsparse._pictures.subject import Subject
from dualsparse._pictures.views import View


@dataclass(frozen=True)
class Readings:
    """`points` has a row a sensor, and the rest an entry a reading, which is NaN if left out."""

    points: Array
    measured: Array
    fitted: Array
    labels: list[str | int]

    @property
    def misfit(self) -> Array:
        return self.fitted - self.measured

    def by_sensor(self, values: Array) -> Array:
        """From a value a reading. A vector gives the magnitude of the components that are read."""
        table = values.reshape(len(self.points), -1)
        return np.where(np.isnan(table).all(axis=1), np.nan, size_of(np.nan_to_num(table)))


@dataclass(frozen=True)
class Scene:
    """Valid on rank 0."""

    views: dict[str, list[View]]  # by the names of `Cameras`
    contents: Contents
    # The least and the greatest value on the whole mesh, in view or not.
    state_ranges: Array  # a row for each part
    control_range: Array
    actuators: list[Actuator]
    offer: Offer | None
    support_share: float
    readings: Readings | None
    constant_target: float | None  # if it was given as one number
    has_target: bool


def compose(
    answer: Answer, cameras: Cameras | None = None, exaggeration: float | None = None
) -> Scene:
    """Give `cameras` to see several answers from the same places."""
    subject = Subject.of(answer)
    cameras = cameras or deformed_cameras(subject, exaggeration, answer) | choose_cameras(subject)
    return scene_of(subject, cameras)


def scene_of(subject: Subject, cameras: Cameras) -> Scene:
    answer, offer = subject.answer, subject.offer
    control = answer.fields.sparse_control
    if offer:
        # The nodes show what overlapping pads add up to, unless there are points among them.
        control = np.r_[offer.levels[offer.on_scale], [] if offer.is_point.any() else control]
    return Scene(
        {name: [subject.view(camera) for camera in each] for name, each in cameras.items()},
        subject.contents,
        state_ranges(answer.layout.space, subject.contents, answer.fields.state)[0],
        extremes(subject.comm, control),
        subject.actuators,
        offer,
        answer.support_share(),
        readings_of(answer),
        float(answer.target) if _is_number(answer.target) else None,
        answer.tracked is not None,
    )


def _is_number(target: object) -> bool:
    return isinstance(target, Real) or (isinstance(target, fem.Constant) and not target.ufl_shape)


def state_ranges(space: StateSpace, contents: Contents, states: Array) -> Array:
    """(states, parts, 2), at the unknowns. A vector counts by its magnitude."""
    unknowns = [part.unknowns(space) for part in contents.parts]
    return np.array(
        [
            [extremes(space.comm, size_of(local[each])) for each in unknowns]
            for local in map(space.with_ghosts, np.atleast_2d(states))
        ]
    )


def extremes(comm: MPI.Comm, values: Array) -> Array:
    return np.array([-global_max(comm, -values, -np.inf), global_max(comm, values, -np.inf)])


def readings_of(answer: Answer) -> Readings | None:
    sensors = answer.tracked
    if not isinstance(sensors, LocatedSensors):
        return None
    fitted = sensors.probes @ answer.fields.state
    measured = answer.target.filled(np.nan)
    return Readings(sensors.points, measured, fitted, sensors.labels)
