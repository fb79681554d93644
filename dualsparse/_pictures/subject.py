"""What is drawn, and from where. Cameras chosen for one answer serve any other on its layout."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualsparse._assembly.actuators import Actuator, find_actuators
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.regions import Region
from dualsparse._parallel import Array
from dualsparse._pictures import views
from dualsparse._pictures.numbering import actuator_numbers
from dualsparse._pictures.pads import control_kinds, offer_of
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.views import View


class Subject:
    """An answer, ready to be viewed. Every rank must ask for the same things in the same order."""

    def __init__(
        self, answer: Answer, actuators: list[Actuator], numbers: Array, detail: float = 1.0
    ) -> None:
        """`numbers` are those of `actuator_numbers`. `detail` scales the views' resolution."""
        self.answer, self.comm = answer, answer.layout.nodes.comm
        observation = answer.tracked
        self.observes_boundary = isinstance(observation, Region) and not observation.of_cells
        self.controls_cells, self.controls_boundary = control_kinds(answer)
        self.actuators, self.numbers, self._detail = actuators, numbers, detail
        self.offer = offer_of(answer, actuators)
        self._views: dict[Camera, View] = {}

    @classmethod
    def of(cls, answer: Answer) -> "Subject":
        actuators = find_actuators(answer)
        return cls(answer, actuators, actuator_numbers(answer, actuators))

    @cached_property
    def cells(self) -> Sampler:
        return Sampler(self.answer, self.numbers, self.offer, False, self._detail)

    @cached_property
    def boundary(self) -> Sampler:
        return Sampler(self.answer, self.numbers, self.offer, True, self._detail)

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
            names = "control", "actuator", "pad"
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
