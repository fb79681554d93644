"""What is drawn, and from where. Cameras chosen for one answer serve any other on its layout."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualsparse._assembly.actuators import find_actuators
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.regions import Region
from dualsparse._pictures import views
from dualsparse._pictures.numbering import actuator_numbers
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.views import View


class Subject:
    """An answer, ready to be viewed. Every rank must ask for the same things in the same order."""

    def __init__(self, answer: Answer) -> None:
        self.answer, self.comm = answer, answer.layout.nodes.comm
        observation = answer.layout.observation
        self.observes_boundary = isinstance(observation, Region) and not observation.of_cells
        self.controls_boundary = not answer.layout.control.of_cells
        self.actuators = find_actuators(answer)
        self.numbers = actuator_numbers(answer, self.actuators)
        self._views: dict[Camera, View] = {}

    @cached_property
    def cells(self) -> Sampler:
        return Sampler(self.answer, self.numbers, on_boundary=False)

    @cached_property
    def boundary(self) -> Sampler:
        return Sampler(self.answer, self.numbers, on_boundary=True)

    def view(self, camera: "Camera") -> View:
        if camera not in self._views:
            self._views[camera] = camera.take(self)
        return self._views[camera]


@dataclass(frozen=True)
class Plane:
    """All of a 2D mesh."""

    def take(self, subject: Subject) -> View:
        view = views.plane_view(subject.cells)
        if subject.observes_boundary:
            views.add_curves(view, subject.boundary, ("target", "error"), subject.boundary.observed)
        if subject.controls_boundary:
            names = "control", "actuator"
            views.add_curves(view, subject.boundary, names, subject.boundary.controlled)
        return view


@dataclass(frozen=True)
class Slice:
    axis: int
    position: float

    def take(self, subject: Subject) -> View:
        return views.slice_view(subject.cells, self.axis, self.position)


@dataclass(frozen=True)
class Surface:
    frame: tuple[float, ...]  # a view's, row by row
    of_control: bool  # whether the controlled facets show through the others, or the observed

    def take(self, subject: Subject) -> View:
        boundary = subject.boundary
        chosen = boundary.controlled if self.of_control else boundary.observed
        return views.surface_view(boundary, np.reshape(self.frame, (3, 3)), chosen)


type Camera = Plane | Slice | Surface
