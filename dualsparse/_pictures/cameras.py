"""Which views show a solution best."""

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.at_vertices import local_means, state_at_vertices
from dualsparse._assembly.components import component_labels
from dualsparse._assembly.fields import as_field
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_max, global_sum, on_root
from dualsparse._pictures import views
from dualsparse._pictures.renderer import Camera, FacetField, Plane, Renderer, Slice, Surface
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.views import View

type Cameras = dict[str, list[Camera]]  # for "target", "state", "error", "control", "deformed"

TIE = 1e-3  # differences below this share do not decide, so that the partition does not
_NUDGE = 1e-3  # of the way from a point to the centre of a cell
CAMERA = np.array([0.5, -0.7, 0.55])
_WORTH_A_VIEW = 1.05  # how much more of the state's range another view must show
_FOCUS = 0.5  # of its peak; slices go through the middle of where a field is larger
_ELONGATED = 2.0  # an actuator has an axis if it is this many times as long as it is wide
_HIDDEN = 0.2  # facets are hidden if less of them shows, as of a deep bore
_STEEP = 3.0  # how much more steeply a cavity is seen, so that most of its floor shows
_FLAT = 0.9  # a surface counts as flat if this share of its area shows along one axis


def choose_cameras(renderer: Renderer) -> Cameras:
    observed: list[Camera] = [Plane()]
    controlled = observed
    if renderer.answer.layout.nodes.V.mesh.topology.dim == 3:
        if renderer.controls_cells or not renderer.observes_facets:
            observed, controlled = _slices(renderer)
        if renderer.observes_facets:
            observed = _surfaces(renderer, "target")
        if renderer.controls_facets:
            walls = _surfaces(renderer, "control")
            controlled = [walls[0], controlled[0]] if renderer.controls_cells else walls
    state = _for_state(renderer, observed, controlled)
    return {"target": observed, "state": state, "error": observed, "control": controlled}


def _for_state(
    renderer: Renderer, observed: list[Camera], controlled: list[Camera]
) -> list[Camera]:
    """Those of the target, unless they miss extremes at the control, such as a hot underside."""
    if observed == controlled:
        return observed
    options = [[first, *observed[1:]] for first in (observed[0], *controlled)]
    states = [[renderer.view(camera).images["state"] for camera in each] for each in options]

    def widest() -> int:
        values = [np.concatenate([image[~np.isnan(image)] for image in each]) for each in states]
        spans = np.array([np.ptp(each) if each.size else 0.0 for each in values])
        return int(np.argmax(_WORTH_A_VIEW * spans >= spans.max()))

    return options[on_root(renderer.comm, widest)]


def _slices(renderer: Renderer) -> tuple[list[Camera], list[Camera]]:
    """Two slices for the observed cells, and two for the control.

    Those of the control serve both if they can. But what is not the state, such as its gradient,
    tells little next to a control on facets.
    """
    comm, cells, answer = renderer.comm, renderer.cells, renderer.answer
    controlled = _along_strongest(renderer)
    observed: list[Camera] = [*controlled]
    is_apart = not (renderer.contents.is_state or renderer.controls_cells)
    if is_apart and isinstance(sensors := answer.tracked, LocatedSensors):
        point = nearest(cells, _centres(cells, slice(None)), middle(cells, sensors.points))
        return [*_through(renderer, point, "target")], observed
    if not global_sum(comm, cells.observed.sum())[0]:
        return observed, observed
    if is_apart:
        return [*_through(renderer, _target_centre(answer, cells), "target")], observed
    for index, each in enumerate(controlled):
        met = cells.observed & views.cells_near_plane(cells, each.axis, each.position)
        if not global_sum(comm, met.sum())[0]:
            position = middle(cells, _centres(cells, cells.observed))[each.axis]
            observed[index] = Slice(each.axis, position)
    return observed, [*controlled]


def _through(renderer: Renderer, point: Array, name: str) -> list[Slice]:
    """The two slices through a point that show most of this field."""
    slices = [Slice(axis, point[axis]) for axis in range(3)]
    taken = [renderer.view(each) for each in slices]
    return [slices[axis] for axis in on_root(renderer.comm, lambda: _best_normals(taken, name))]


def _target_centre(answer: Answer, cells: Sampler) -> Array:
    """The centre of an observed cell, amid those in which the target is large.

    If the target is zero, what is observed takes its place.
    """
    nodes, region, shape = answer.layout.nodes, answer.tracked, answer.layout.observed.shape
    assert isinstance(region, Region)
    means = local_means(region, as_field(nodes.V, answer.target, "target", shape), shape)
    if not global_max(nodes.comm, np.abs(means)):
        state = answer.layout.space.function(answer.fields.state)
        means = local_means(region, answer.layout.observed.of(state), shape)
    sizes = nodes.with_ghosts(np.linalg.norm(means, axis=1))[region.corners].mean(axis=1)
    chosen = sizes >= (_FOCUS - TIE) * global_max(nodes.comm, sizes)
    return middle(cells, _centres(cells, region.cells[chosen]))


def _along_strongest(renderer: Renderer) -> list[Slice]:
    """Two slices through the strongest actuator. If that is long, the first has its axis.

    With no control, the adjoint tells where one is wanted most.
    """
    answer, layout = renderer.answer, renderer.answer.layout
    if renderer.actuators:
        centre, sides = _strongest_piece(renderer)
    else:
        adjoint = state_at_vertices(layout.space, answer.fields.adjoint)
        centre, sides = _peak(renderer, np.abs(adjoint).max(axis=1)), np.zeros(3)
    slices = _through(renderer, inside_near(renderer.cells, centre, layout.control), "control")
    is_across = sides[slices[0].axis] > (_ELONGATED + TIE) * np.delete(sides, slices[0].axis).max()
    return slices[::-1] if is_across else slices


def _strongest_piece(renderer: Renderer) -> tuple[Array, Array]:
    """The centroid of the strongest candidate, or of a free field's peak, and the sides of its box.

    A plane through the centroid of several pieces could miss them all, so only one is taken.
    """
    comm, layout, sizes = renderer.comm, renderer.answer.layout, 1.0 * (renderer.numbers == 1)
    nodes, corners, x = layout.nodes, layout.control.corners, layout.nodes.coordinates
    if not renderer.candidates:
        sizes *= np.abs(renderer.answer.fields.sparse_control)
    peak, is_strong = _peak(renderer, sizes), sizes >= (_FOCUS - TIE) * global_max(comm, sizes)
    labels = component_labels(nodes, corners, 1.0 * is_strong)
    piece = labels == global_max(comm, labels[(x == peak).all(axis=1)])
    sides = np.ptp(views.box_of(comm, x[piece]), axis=0)
    if renderer.candidates and not global_sum(comm, np.sum(is_strong != piece))[0]:
        return np.array(renderer.actuators[0].centroid), sides
    if not global_sum(comm, nodes.with_ghosts(1.0 * piece)[corners].all(axis=1).sum())[0]:
        return peak, sides  # it fills no cell, so it fades between its nodes
    weights = 1.0 * piece if renderer.candidates else layout.weights * piece
    size, *moments = global_sum(comm, weights.sum(), *(weights @ x))
    return np.divide(moments, size), sides


def _peak(renderer: Renderer, sizes: Array) -> Array:
    """The node of the control region amid those at which these are largest."""
    region = renderer.answer.layout.control
    is_peak = sizes >= (1 - TIE) * global_max(renderer.comm, sizes[region.touched])
    return middle(renderer.cells, region.nodes.coordinates[region.touched & is_peak])


def inside_near(cells: Sampler, point: Array, region: Region) -> Array:
    """A plane through the point itself could run along the region's boundary."""
    return point + _NUDGE * (nearest(cells, _centres(cells, region.cells), point) - point)


def _centres(cells: Sampler, chosen: Mask | Indices | slice) -> Array:
    return cells.region.nodes.V.mesh.geometry.x[cells.cell_nodes[chosen]].mean(axis=1)


def middle(cells: Sampler, points: Array) -> Array:
    """Of all ranks' points, the one nearest to their mean."""
    comm = cells.region.nodes.comm
    count, *total = global_sum(comm, len(points), *points.sum(axis=0))
    return nearest(cells, points, np.divide(total, count))


def nearest(cells: Sampler, points: Array, place: Array) -> Array:
    """Of all ranks' points, with the mesh scaled to a cube."""
    comm, (low, high) = cells.region.nodes.comm, views.extent(cells, np.eye(3))
    offsets = (points - place) / (high - low)
    keys = np.c_[np.linalg.norm(offsets, axis=1), offsets].round(9)
    best = np.c_[keys, points][np.lexsort(keys.T[::-1])[:1]].tolist()
    return np.array(min(row for rows in comm.allgather(best) for row in rows)[-3:])


def _best_normals(slices: list[View], name: str) -> list[int]:
    """The normals of the two slices with the most of a field, or failing that the most area."""
    pixel = np.array([view.pixel_area for view in slices])
    amounts = pixel * [np.nansum(np.abs(view.images[name])) for view in slices]
    if not amounts.any():
        amounts = pixel * [view.inside.sum() for view in slices]
    least = np.flatnonzero(amounts <= (1 + TIE) * amounts.min())[0]
    return [axis for axis in (2, 1, 0) if axis != least]


def _surfaces(renderer: Renderer, name: FacetField) -> list[Camera]:
    """An oblique view of a region's facets, and a second one.

    That is face on if they are flat, and otherwise from behind. A cavity is not seen from behind,
    so both views look into its opening, from opposite sides. The body is opaque unless it would
    hide nearly all of the facets.
    """
    comm, facets = renderer.comm, renderer.facets(name)
    with all_or_none(comm):
        parts = [
            views.outward_areas(sampler, batch, samples, CAMERA).reshape(-1, 3)
            for sampler, chosen in facets.items()
            for batch, samples in sampler.pieces(chosen)
        ]
    areas = np.concatenate([np.empty((0, 3)), *parts])
    area, *total = global_sum(comm, np.linalg.norm(areas, axis=1).sum(), *areas.sum(axis=0))
    normal = np.divide(total, area)
    towards = np.where(np.abs(normal) > TIE, np.copysign(CAMERA, normal), CAMERA)
    axis = int(np.argmax(np.abs(normal) >= np.abs(normal).max() - TIE))
    is_interior = any(each.region.is_interior for each in facets)

    def shown_area(frame: Array) -> float:
        view = renderer.view(Surface(tuple(frame.flat)))
        return on_root(comm, lambda: view.pixel_area * np.sum(~np.isnan(view.images[name])))

    def is_hidden(frame: Array) -> bool:
        facing = global_sum(comm, (areas @ frame[2]).clip(0).sum())[0]
        return is_interior or shown_area(frame) < _HIDDEN * facing

    first, second = oblique(towards), oblique(-towards)
    if abs(normal[axis]) > _FLAT:
        second = views.frame_along(axis, np.sign(normal[axis]))
    elif not is_interior and shown_area(second) < _HIDDEN * shown_area(first):
        along = towards * np.eye(3)[axis]
        across, along = towards - along, along * (1 if is_hidden(first) else _STEEP)
        first, second = oblique(along + across), oblique(along - across)
    return [Surface(tuple(x.flat), name if is_hidden(x) else None) for x in (first, second)]


def oblique(towards: Array) -> Array:
    right = np.cross([0, 0, 1], towards)
    frame = np.array([right, np.cross(towards, right), towards])
    return frame / np.linalg.norm(frame, axis=1, keepdims=True)
