"""All that a picture shows, gathered from the ranks. Drawing it needs no communication."""

from dataclasses import dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.constraint import RowValues
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.state_space import StateSpace
from dualsparse._parallel import Array, Mask, global_max
from dualsparse._pictures.cameras import Cameras, choose_cameras
from dualsparse._pictures.candidates import DrawnCandidates
from dualsparse._pictures.contents import Contents, size_of
from dualsparse._pictures.deformation import deformed_cameras
from dualsparse._pictures.limits import actuators_at_bound, state_bound_points
from dualsparse._pictures.renderer import Renderer
from dualsparse._pictures.views import View


@dataclass(frozen=True)
class Readings:
    """`points` has a row a sensor, and the rest an entry a reading, which is NaN if left out."""

    points: Array
    measured: Array
    fitted: Array
    misfits: Array  # as a solution has them
    has_noise: bool  # whether the user stated it, so that the misfits are in sigmas
    labels: list[str | int]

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
    candidates: DrawnCandidates | None
    support_share: float
    readings: Readings | None
    constant_target: float | None  # if it was given as one number
    rms_error: float | None  # None without a target
    state_bounds: dict[str, Array]  # points at which the ceiling or the floor is active
    at_bound: Mask  # for each numbered actuator
    constraints: dict[str, RowValues]
    state_bound_prices: dict[str, float]

    @property
    def has_target(self) -> bool:
        return self.rms_error is not None


def compose(answer: Answer, exaggeration: float | None = None) -> Scene:
    renderer = Renderer.of(answer)
    cameras = deformed_cameras(renderer, exaggeration, answer) | choose_cameras(renderer)
    return scene_of(renderer, cameras)


def scene_of(renderer: Renderer, cameras: Cameras, step: int = 0) -> Scene:
    """In a series, the `step` tells which weights the readings have."""
    answer, candidates = renderer.answer, renderer.candidates
    control = answer.fields.sparse_control
    if candidates:
        # The nodes show what overlapping pads add up to, unless there are points among them.
        control = np.r_[
            candidates.levels[candidates.on_scale], [] if candidates.is_point.any() else control
        ]
    return Scene(
        {name: [renderer.view(camera) for camera in each] for name, each in cameras.items()},
        renderer.contents,
        state_ranges(answer.layout.space, renderer.contents, answer.fields.state)[0],
        extremes(renderer.comm, control),
        renderer.actuators,
        candidates,
        answer.support_share(),
        readings_of(answer, step),
        float(answer.target) if _is_number(answer.target) else None,
        None if answer.tracked is None else answer.rms_error,
        state_bound_points(answer),
        actuators_at_bound(answer, renderer.actuators, renderer.numbers)[:, 0],
        answer.rows,
        answer.state_bound_prices(),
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


def readings_of(answer: Answer, step: int) -> Readings | None:
    sensors = answer.tracked
    if not isinstance(sensors, LocatedSensors):
        return None
    fitted = sensors.probes @ answer.fields.state
    measured = answer.target.filled(np.nan)
    misfits = sensors.misfits(fitted, answer.target, step).filled(np.nan)
    return Readings(sensors.points, measured, fitted, misfits, sensors.has_noise, sensors.labels)
