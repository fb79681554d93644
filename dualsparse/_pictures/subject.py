"""What is drawn, and from where. Cameras chosen for one answer serve any other on its layout."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dualsparse._assembly.actuators import Actuator, find_actuators
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.regions import Region
from dualsparse._parallel import Array, Mask
from dualsparse._pictures import views
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.numbering import actuator_numbers
from dualsparse._pictures.pads import control_kinds, kind_of, offer_of
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.views import View


class Camera(Protocol):
    def take(self, subject: "Subject") -> View: ...


class Subject:
    """An answer, ready to be viewed. Every rank must ask for the same things in the same order."""

    def __init__(
        self, answer: Answer, actuators: list[Actuator], numbers: Array, detail: float = 1.0
    ) -> None:
        """`numbers` are those of `actuator_numbers`. `detail` scales the views' resolution."""
        self.answer, self.comm = answer, answer.layout.nodes.comm
        self.contents = Contents.of(answer.layout)
        observed = [kind_of(answer.tracked)] if isinstance(answer.tracked, Region) else []
        controlled = control_kinds(answer)
        self._facet_kinds = [[x for x in kinds if x != "cell"] for kinds in (observed, controlled)]
        self.observes_facets, self.controls_facets = map(bool, self._facet_kinds)
        self.controls_cells = "cell" in controlled
        self.actuators, self.numbers, self._detail = actuators, numbers, detail
        self.offer = offer_of(answer, actuators)
        self._views: dict[Camera, View] = {}
        self._samplers: dict[str, Sampler] = {}

    @classmethod
    def of(cls, answer: Answer) -> "Subject":
        actuators = find_actuators(answer)
        return cls(answer, actuators, actuator_numbers(answer, actuators))

    def _sampler(self, kind: str) -> Sampler:
        if kind not in self._samplers:
            self._samplers[kind] = Sampler(
                self.answer, self.numbers, self.offer, kind, self._detail
            )
        return self._samplers[kind]

    @property
    def cells(self) -> Sampler:
        return self._sampler("cell")

    @property
    def boundary(self) -> Sampler:
        return self._sampler("exterior_facet")

    def facets(self, of_control: bool) -> dict[Sampler, Mask]:
        """The controlled or the observed ones, on the boundary and inside."""
        samplers = map(self._sampler, self._facet_kinds[of_control])
        return {each: each.controlled if of_control else each.observed for each in samplers}

    def view(self, camera: Camera) -> View:
        if camera not in self._views:
            self._views[camera] = camera.take(self)
        return self._views[camera]


@dataclass(frozen=True)
class Plane:
    """All of a 2D mesh."""

    def take(self, subject: Subject) -> View:
        view = views.plane_view(subject.cells)
        views.add_curves(view, subject.facets(False), ("target", "observed", "error"))
        views.add_curves(view, subject.facets(True), ("control", "actuator", "pad"))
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
        frame = np.reshape(self.frame, (3, 3))
        return views.surface_view(subject.boundary, frame, subject.facets(self.of_control))
