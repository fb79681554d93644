"""Which views show a solution best."""

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.at_vertices import local_means, state_at_vertices
from dualsparse._assembly.fields import as_field
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_max, global_sum, on_root
from dualsparse._pictures import views
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.subject import Camera, Plane, Slice, Subject, Surface
from dualsparse._pictures.views import View

type Cameras = dict[str, list[Camera]]  # for "target", "state", "error", "control", "deformed"

TIE = 1e-3  # differences below this share do not decide, so that the partition does not
_NUDGE = 1e-3  # of the way from a node to the centre of a cell
CAMERA = np.array([0.5, -0.7, 0.55])
_WORTH_A_VIEW = 1.05  # how much more of the state's range another view must show
_FOCUS = 0.5  # of its peak; slices go through the middle of where a target is larger
_FLAT = 0.9  # a surface counts as flat if this share of its area shows along one axis


def choose_cameras(subject: Subject) -> Cameras:
    observed: list[Camera] = [Plane()]
    controlled = observed
    if subject.answer.layout.nodes.V.mesh.topology.dim == 3:
        if subject.controls_cells or not subject.observes_facets:
            observed, controlled = _slices(subject)
        if subject.observes_facets:
            observed = _surfaces(subject, of_control=False)
        if subject.controls_facets:
            walls = _surfaces(subject, of_control=True)
            controlled = [walls[0], controlled[0]] if subject.controls_cells else walls
    state = _for_state(subject, observed, controlled)
    return {"target": observed, "state": state, "error": observed, "control": controlled}


def _for_state(subject: Subject, observed: list[Camera], controlled: list[Camera]) -> list[Camera]:
    """Those of the target, unless they miss extremes at the control, such as a hot underside."""
    if observed == controlled:
        return observed
    options = [[first, *observed[1:]] for first in (observed[0], *controlled)]
    states = [[subject.view(camera).images["state"] for camera in each] for each in options]

    def widest() -> int:
        values = [np.concatenate([image[~np.isnan(image)] for image in each]) for each in states]
        spans = np.array([np.ptp(each) if each.size else 0.0 for each in values])
        return int(np.argmax(_WORTH_A_VIEW * spans >= spans.max()))

    return options[on_root(subject.comm, widest)]


def _slices(subject: Subject) -> tuple[list[Camera], list[Camera]]:
    """Two slices for the observed cells, and two for the control.

    Those of the control serve both if they can. But what is not the state, such as its gradient,
    tells little next to a control on facets.
    """
    comm, cells, answer = subject.comm, subject.cells, subject.answer
    controlled = _through(subject, _strongest_place(subject), "control")
    observed: list[Camera] = [*controlled]
    is_apart = not (subject.contents.is_state or subject.controls_cells)
    if is_apart and isinstance(sensors := answer.tracked, LocatedSensors):
        point = nearest(cells, _centres(cells, slice(None)), middle(cells, sensors.points))
        return [*_through(subject, point, "target")], observed
    if not global_sum(comm, cells.observed.sum())[0]:
        return observed, observed
    if is_apart:
        return [*_through(subject, _focus(answer, cells), "target")], observed
    for index, each in enumerate(controlled):
        met = cells.observed & views.cells_near_plane(cells, each.axis, each.position)
        if not global_sum(comm, met.sum())[0]:
            position = middle(cells, _centres(cells, cells.observed))[each.axis]
            observed[index] = Slice(each.axis, position)
    return observed, [*controlled]


def _through(subject: Subject, point: Array, name: str) -> list[Slice]:
    """The two slices through a point that show most of this field."""
    slices = [Slice(axis, point[axis]) for axis in range(3)]
    taken = [subject.view(each) for each in slices]
    return [slices[axis] for axis in on_root(subject.comm, lambda: _most_telling(taken, name))]


def _focus(answer: Answer, cells: Sampler) -> Array:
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


def _strongest_place(subject: Subject) -> Array:
    """A point of the control region next to the peak of the strongest actuator.

    Where the control is at its bound, or zero, the adjoint tells where it is wanted most.
    """
    answer, cells = subject.answer, subject.cells
    nodes, region = answer.layout.nodes, answer.layout.control
    chosen = subject.numbers == 1 if subject.actuators else region.touched.copy()
    adjoint = state_at_vertices(answer.layout.space, answer.fields.adjoint)
    for strength in (np.abs(answer.fields.sparse_control), np.abs(adjoint).max(axis=1)):
        chosen &= strength >= (1 - TIE) * global_max(nodes.comm, strength[chosen])
    return inside_near(cells, middle(cells, nodes.coordinates[chosen]), region)


def inside_near(cells: Sampler, node: Array, region: Region) -> Array:
    """A plane through a node of the region itself could run along the region's boundary."""
    touching = (region.nodes.local_coordinates == node).all(axis=1)[region.corners].any(axis=1)
    return node + _NUDGE * (middle(cells, _centres(cells, region.cells[touching])) - node)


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


def _most_telling(slices: list[View], name: str) -> list[int]:
    """The normals of the two slices with the most of a field, or failing that the most area."""
    pixel = np.array([np.prod(view.high - view.low) / view.inside.size for view in slices])
    amounts = pixel * [np.nansum(np.abs(view.images[name])) for view in slices]
    if not amounts.any():
        amounts = pixel * [view.inside.sum() for view in slices]
    least = np.flatnonzero(amounts <= (1 + TIE) * amounts.min())[0]
    return [axis for axis in (2, 1, 0) if axis != least]


def _surfaces(subject: Subject, of_control: bool) -> list[Camera]:
    """An oblique view of a region's facets; then one face on if they are flat, or from behind."""
    comm, facets, sums = subject.comm, subject.facets(of_control), np.zeros(4)
    with all_or_none(comm):
        for sampler, chosen in facets.items():
            for batch, samples in sampler.pieces(chosen):
                areas = views.outward_areas(sampler, batch, samples, CAMERA).reshape(-1, 3)
                sums += np.r_[np.linalg.norm(areas, axis=1).sum(), areas.sum(axis=0)]
    area, *total = global_sum(comm, *sums)
    normal = np.divide(total, area)
    towards = np.where(np.abs(normal) > TIE, np.copysign(CAMERA, normal), CAMERA)
    axis = int(np.abs(normal).argmax())
    is_flat = abs(normal[axis]) > _FLAT
    second = views.frame_along(axis, np.sign(normal[axis])) if is_flat else oblique(-towards)
    frames = oblique(towards), second
    return [Surface(tuple(frame.flat), of_control) for frame in frames]


def oblique(towards: Array) -> Array:
    right = np.cross([0, 0, 1], towards)
    frame = np.array([right, np.cross(towards, right), towards])
    return frame / np.linalg.norm(frame, axis=1, keepdims=True)
