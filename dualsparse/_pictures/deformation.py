"""Views of the body as a displacement deforms it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._errors import InputError
from dualsparse._parallel import Array, global_max
from dualsparse._pictures import views
from dualsparse._pictures.cameras import CAMERA, TIE, inside_near, middle, nearest, oblique
from dualsparse._pictures.contents import Part
from dualsparse._pictures.renderer import Camera, Renderer
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.views import Triangles, View

_REACH = 0.15  # of the body's length, at most: enough to be seen, and too little to fold it over
_ROUND = (1, 2, 5)


@dataclass(frozen=True)
class Deformed:
    """The cells of a sheet; or a solid's surface, or the points that lie in a plane at rest."""

    part: Part
    factor: float
    frame: tuple[float, ...]  # a view's, row by row
    box: tuple[float, ...]  # the lowest and the highest corner in the frame, at rest or not
    plane: tuple[int, float] | None = None  # an axis, and a position on it

    def render(self, renderer: Renderer) -> View:
        frame, (low, high) = np.reshape(self.frame, (3, 3)), np.reshape(self.box, (2, 3))
        is_surface = renderer.cells.region.dimension == 3 and self.plane is None
        sampler = renderer.boundary if is_surface else renderer.cells
        caption = views.seen_from(frame) if is_surface else ""
        if self.plane:
            caption = views.slice_caption(sampler, *self.plane)
        view, rest = (
            views.render(sampler, frame, caption, self._triangles(sampler, x), (low, high))
            for x in (self.factor, 0.0)
        )
        view.rest, view.exaggeration = rest.inside, self.factor
        return view

    def _triangles(self, sampler: Sampler, factor: float) -> Iterator[Triangles]:
        def moved(samples: Array) -> Array:
            shift = samples[..., sampler.channels.state][..., self.part.components]
            samples = samples.copy()
            samples[..., : shift.shape[-1]] += factor * shift
            return samples

        if self.plane:
            yield from (Triangles(moved(x)) for x in views.cuts(sampler, *self.plane))
            return
        for _, samples in sampler.pieces():
            yield Triangles(moved(samples.reshape(-1, *samples.shape[2:])))


def deformed_cameras(
    renderer: Renderer, exaggeration: float | None, answer: Answer
) -> dict[str, list[Camera]]:
    """Their factor and their box serve all steps of the answer, of which the renderer is one."""
    if (part := renderer.contents.displacement) is None:
        if exaggeration:
            raise InputError(
                "exaggeration needs a displacement, but the state has no vector with a component "
                "for each axis"
            )
        return {}
    if exaggeration == 0:
        return {}
    space, comm = answer.layout.space, renderer.comm
    unknowns = part.unknowns(space)
    x, states = space.local_coordinates[unknowns[:, 0]], np.atleast_2d(answer.fields.state)

    def shifts(state: Array) -> Array:
        return np.pad(space.with_ghosts(state)[unknowns], ((0, 0), (0, 3 - unknowns.shape[1])))

    low, high = views.extent(renderer.cells, np.eye(3))
    largest = max(global_max(comm, np.linalg.norm(shifts(each), axis=1)) for each in states)
    factor = exaggeration or (_rounded(_REACH * (high - low).max() / largest) if largest else 1.0)

    def camera(frame: Array, plane: tuple[int, float] | None = None) -> Camera:
        boxes = [views.box_of(comm, (x + factor * shifts(each)) @ frame.T) for each in states]
        corners = np.reshape([*boxes, views.extent(renderer.cells, frame)], (-1, 3))
        box = *corners.min(axis=0), *corners.max(axis=0)
        return Deformed(part, factor, tuple(frame.flat), box, plane)

    if space.V.mesh.geometry.dim == 2:
        return {"deformed": [camera(np.eye(3))]}
    cameras = [camera(oblique(CAMERA))]
    if space.V.mesh.topology.dim == 3:
        plane = _section_plane(renderer, shifts(renderer.answer.fields.state), x)
        cameras.append(camera(views.frame_along(plane[0]), plane))
    return {"deformed": cameras}


def _rounded(factor: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    factor *= 1 + TIE
    power = 10.0 ** math.floor(math.log10(factor))
    return power * max(each for each in _ROUND if each == 1 or each * power <= factor)


def _section_plane(renderer: Renderer, shifts: Array, x: Array) -> tuple[int, float]:
    """Through the largest displacement and along it, so that the cut is long and central."""
    comm, cells, sizes = renderer.comm, renderer.cells, np.linalg.norm(shifts, axis=1)
    peak = middle(cells, x[sizes >= (1 - TIE) * global_max(comm, sizes)])
    node = nearest(cells, cells.region.nodes.coordinates, peak)
    point = inside_near(cells, node, cells.region)

    moves = np.array([global_max(comm, np.abs(column)) for column in shifts.T])
    low, high = views.extent(cells, np.eye(3))
    # A plane across this axis would be short, far from the centre, or across the displacement.
    penalties = (high - low + np.abs(peak - (low + high) / 2)) / (high - low).max()
    penalties[np.flatnonzero(moves >= (1 - TIE) * moves.max())[-1]] = np.inf
    axis = int(np.flatnonzero(penalties <= (1 + TIE) * penalties.min())[-1])
    return axis, float(point[axis])
