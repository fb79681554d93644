"""What is drawn, and from where. Cameras chosen for one answer serve any other on its layout."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from dualsparse._assembly.actuators import Actuator, find_actuators
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.regions import Region
from dualsparse._parallel import Array, Mask
from dualsparse._pictures import views
from dualsparse._pictures.candidates import control_kinds, drawn_candidates, kind_of
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.limits import sites_at_bound
from dualsparse._pictures.numbering import actuator_numbers
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.views import View

type FacetField = Literal["control", "target"]


class Camera(Protocol):
    def render(self, renderer: "Renderer") -> View: ...


class Renderer:
    """An answer, ready to be viewed. Every rank must ask for the same things in the same order."""

    def __init__(
        self,
        answer: Answer,
        actuators: list[Actuator],
        numbers: Array,
        at_bound: Mask,
        detail: float = 1.0,
    ) -> None:
        """`numbers` are those of `actuator_numbers`, and `at_bound` is for the owned sites.

        `detail` scales the views' resolution.
        """
        self.answer, self.comm = answer, answer.layout.nodes.comm
        self.contents = Contents.of(answer.layout)
        observed = [kind_of(answer.tracked)] if isinstance(answer.tracked, Region) else []
        controlled = control_kinds(answer)
        self._facet_kinds = {
            name: [kind for kind in kinds if kind != "cell"]
            for name, kinds in (("target", observed), ("control", controlled))
        }
        self.observes_facets, self.controls_facets = map(bool, self._facet_kinds.values())
        self.controls_cells = "cell" in controlled
        self.actuators, self.numbers, self._detail = actuators, numbers, detail
        self.candidates = drawn_candidates(answer, actuators, at_bound)
        self._at_bound = answer.layout.shown(at_bound.astype(float))
        self._views: dict[Camera, View] = {}
        self._samplers: dict[str, Sampler] = {}

    @classmethod
    def of(cls, answer: Answer) -> "Renderer":
        actuators = find_actuators(answer)
        return cls(
            answer, actuators, actuator_numbers(answer, actuators), sites_at_bound(answer)[0]
        )

    def _sampler(self, kind: str) -> Sampler:
        if kind not in self._samplers:
            self._samplers[kind] = Sampler(
                self.answer, self.numbers, self._at_bound, self.candidates, kind, self._detail
            )
        return self._samplers[kind]

    @property
    def cells(self) -> Sampler:
        return self._sampler("cell")

    @property
    def boundary(self) -> Sampler:
        return self._sampler("exterior_facet")

    def facets(self, name: FacetField) -> dict[Sampler, Mask]:
        """The controlled or the observed ones, on the boundary and inside."""
        samplers, of_control = map(self._sampler, self._facet_kinds[name]), name == "control"
        return {each: each.controlled if of_control else each.observed for each in samplers}

    def view(self, camera: Camera) -> View:
        if camera not in self._views:
            self._views[camera] = camera.render(self)
        return self._views[camera]


@dataclass(frozen=True)
class Plane:
    """All of a 2D mesh."""

    def render(self, renderer: Renderer) -> View:
        view = views.plane_view(renderer.cells)
        views.add_curves(view, renderer.facets("target"), ("target", "observed", "error"))
        views.add_curves(
            view, renderer.facets("control"), ("control", "actuator", "pad", "at bound")
        )
        return view


@dataclass(frozen=True)
class Slice:
    axis: int
    position: float

    def render(self, renderer: Renderer) -> View:
        return views.slice_view(renderer.cells, self.axis, self.position)


@dataclass(frozen=True)
class Surface:
    """The body from outside. It is opaque, unless some of its facets are to show through it."""

    frame: tuple[float, ...]  # a view's, row by row
    reveals: FacetField | None = None  # the field of those facets

    def render(self, renderer: Renderer) -> View:
        facets = renderer.facets(self.reveals) if self.reveals else {}
        return views.surface_view(renderer.boundary, np.reshape(self.frame, (3, 3)), facets)
