"""Flat views of a solution: the plane of a 2D mesh, slices, and a surface seen from outside."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from dualsparse._parallel import Array, Indices, Mask, all_or_none
from dualsparse._pictures.raster import Raster
from dualsparse._pictures.sampling import Sampler
from dualsparse._pictures.simplices import cut

_MARGIN = 0.02
_ASPECTS = (1 / 3, 10)  # of width to height; a view beyond these is stretched
_CLOSEST, _WORTH_CLOSING_IN = 0.25, 0.6  # shares of a view's width
_NEAR = 0.03  # of the diagonal of a view; a point this near to what it shows counts as shown
_BULGE = 0.25  # how far a curved cell may reach beyond its nodes, as a share of their span


@dataclass(frozen=True, eq=False)
class Triangles:
    samples: Array  # (triangles, corners, channels)
    depth_offset: Array | float = 0.0  # the distance by which to move each towards the viewer


@dataclass(eq=False)
class View:
    """Images are NaN where there is nothing to show. They are valid on rank 0 only."""

    frame: Array  # rows: right, up, towards the viewer
    low: Array
    high: Array
    aspect: float
    caption: str
    images: dict[str, Array] = field(default_factory=dict)
    normals: Array | None = None  # of a surface, in the frame
    # For fields on the facets of a 2D mesh: segments, and a value on each.
    curves: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    # For a deformed body: the pixels that it covers at rest, and the factor on its displacement.
    rest: Mask | None = None
    exaggeration: float = 0.0

    @property
    def inside(self) -> Mask:
        return ~np.isnan(self.images["state"])

    @property
    def axes(self) -> list[int] | None:
        """The coordinates that run right and up, unless the view is oblique."""
        axes = np.abs(self.frame[:2]).argmax(axis=1).tolist()
        return axes if np.array_equal(self.frame[:2], np.eye(3)[axes]) else None

    @property
    def stretch(self) -> float:
        """How much larger a length looks upright than lying."""
        width, height = self.high - self.low
        return float(width / height / self.aspect)

    @property
    def pixel_area(self) -> float:
        return float(np.prod(self.high - self.low) / self.inside.size)

    def shows(self, points: Array) -> Mask:
        """Whether each point in space lies on the slice, or on the part of the surface in view."""
        depth, size = self.images["depth"], self.high - self.low
        places, last = points @ self.frame.T, np.subtract(depth.shape[::-1], 1)
        pixels = ((places[:, :2] - self.low) / size * depth.shape[::-1]).astype(int)
        # The pixel of a point on the outline may lie just outside it.
        around = (pixels[:, None] + [*np.ndindex(5, 5)] - 2).clip(0, last)
        gaps = np.abs(depth[around[..., 1], around[..., 0]] - places[:, 2:])
        return (gaps <= _NEAR * np.linalg.norm(size)).any(axis=1)


def close_up(view: View, name: str) -> View:
    """The part of a view around a field that fills little of it, in the same shape."""
    pixels = np.argwhere(~np.isnan(view.images[name]))
    if view.axes is None or view.curves or not pixels.size:
        return view
    shape = np.array(view.inside.shape)
    share = max(1.25 * (np.ptp(pixels, axis=0) / shape).max(), _CLOSEST)
    if share > _WORTH_CLOSING_IN:
        return view
    size = (share * shape).round().astype(int)
    start = ((pixels.min(axis=0) + pixels.max(axis=0) - size) // 2).clip(0, shape - size)
    box = tuple(map(slice, start, start + size))
    low, high = view.low + (view.high - view.low) * ([start, start + size] / shape)[:, ::-1]
    return replace(
        view,
        low=low,
        high=high,
        caption=f"close-up, {view.caption}" if view.caption else "close-up",
        images={key: image[box] for key, image in view.images.items()},
        normals=None if view.normals is None else view.normals[box],
    )


def frame_along(axis: int, sign: float = 1.0) -> Array:
    """Looks along a coordinate axis, from the side `sign`."""
    return np.eye(3)[[*(other for other in range(3) if other != axis), axis]] * [[1], [1], [sign]]


def plane_view(cells: Sampler) -> View:
    triangles = (samples.reshape(-1, *samples.shape[2:]) for _, samples in cells.pieces())
    low, high = extent(cells, np.eye(3))
    frame = frame_along(int(np.argmin(high - low)))  # z, unless the mesh is a sheet in space
    return render(cells, frame, "", map(Triangles, triangles))


def add_curves(view: View, facets: Mapping[Sampler, Mask], names: Iterable[str]) -> None:
    """Give a 2D view those of these fields that it has, on the chosen facets."""
    if not facets:
        return
    first = next(iter(facets))
    comm, shape = first.region.nodes.comm, (2, first.channels.count)
    with all_or_none(comm):
        parts = [x.reshape(-1, *shape) for each in facets for _, x in each.pieces(facets[each])]
    gathered = comm.gather(np.concatenate([np.empty((0, *shape)), *parts]))
    if gathered is not None:
        segments = np.concatenate(gathered)
        ends = segments[..., :3] @ view.frame[:2].T
        fields = first.channels.fields(segments.mean(axis=1), view.frame)
        view.curves |= {name: (ends, fields[name]) for name in names if name in fields}


def slice_view(cells: Sampler, axis: int, position: float) -> View:
    triangles = map(Triangles, cuts(cells, axis, position))
    return render(cells, frame_along(axis), slice_caption(cells, axis, position), triangles)


def cuts(cells: Sampler, axis: int, position: float) -> Iterator[Array]:
    """Batches of the triangles in which a plane meets the cells."""
    for _, samples in cells.pieces(cells_near_plane(cells, axis, position, _BULGE)):
        yield cut(samples.reshape(-1, *samples.shape[2:]), axis, position)


def slice_caption(cells: Sampler, axis: int, position: float) -> str:
    low, high = extent(cells, np.eye(3))
    rounded = round(position, 2 - math.floor(math.log10(0.5 * (high - low)[axis]))) + 0.0
    return f"{'xyz'[axis]} = {rounded:.9g}"


def cells_near_plane(cells: Sampler, axis: int, position: float, reach: float = 0.0) -> Mask:
    heights = cells.region.nodes.V.mesh.geometry.x[cells.cell_nodes, axis] - position
    slack = reach * np.ptp(heights, axis=1)
    return (heights.min(axis=1) <= slack) & (heights.max(axis=1) >= -slack)


def surface_view(boundary: Sampler, frame: Array, facets: Mapping[Sampler, Mask]) -> View:
    """Chosen `facets` show through the body if they face the viewer, as interior ones all do."""
    low, high = extent(boundary, frame)

    def triangles() -> Iterator[Triangles]:
        for sampler, chosen in {boundary: np.zeros_like(boundary.observed), **facets}.items():
            for batch, samples in sampler.pieces(None if sampler is boundary else chosen):
                areas = outward_areas(sampler, batch, samples, frame[2])
                facing = areas @ frame[2] > 1e-9 * np.linalg.norm(areas, axis=2)
                offset = 2 * np.linalg.norm(high - low) * chosen[batch].repeat(facing.sum(axis=1))
                yield Triangles(samples[facing], offset[:, None])

    return render(boundary, frame, seen_from(frame, is_inside=bool(facets)), triangles())


def seen_from(frame: Array, is_inside: bool = False) -> str:
    signs = [f"{'+' if c > 0 else '−'}{a}" for a, c in zip("xyz", frame[2], strict=True) if c]
    if is_inside:
        return f"inside, from {' '.join(signs)}"
    if len(signs) > 1:
        return f"from {' '.join(signs)}"
    # Face on, the axes run the same way from either side, as on a map. So one side is mirrored.
    return f"the {signs[0]} side" + ", mirrored" * bool(np.linalg.det(frame) < 0)


def _areas(samples: Array) -> Array:
    """A normal of each triangle, as long as its area."""
    first, second, third = np.moveaxis(samples[..., :3], -2, 0)
    return np.cross(second - first, third - first) / 2


def outward_areas(facets: Sampler, batch: Indices, samples: Array, viewer: Array) -> Array:
    """Those of each piece of each facet. Inside the body, outward is towards the viewer."""
    x, areas = samples[..., :3], _areas(samples)
    # Pieces come in both orientations: align them with their facet's first, then turn all outward.
    areas *= np.where((areas * areas[:, :1]).sum(axis=2, keepdims=True) < 0, -1, 1)
    nodes = facets.region.nodes.V.mesh.geometry.x[facets.cell_nodes[batch]]
    outward = viewer if facets.region.is_interior else x.mean(axis=(1, 2)) - nodes.mean(axis=1)
    return areas * np.where((areas.sum(axis=1) * outward).sum(axis=1) < 0, -1, 1)[:, None, None]


def extent(sampler: Sampler, frame: Array) -> tuple[Array, Array]:
    """The lowest and the highest corner of the mesh in a frame."""
    nodes = sampler.region.nodes
    return box_of(nodes.comm, nodes.V.mesh.geometry.x @ frame.T)


def box_of(comm: MPI.Comm, x: Array) -> tuple[Array, Array]:
    """The lowest and the highest corner of all ranks' points."""
    highest = np.max(comm.allgather(np.c_[-x, x].max(axis=0, initial=-np.inf)), axis=0)
    return -highest[:3], highest[3:]


def render(
    sampler: Sampler,
    frame: Array,
    caption: str,
    triangles: Iterable[Triangles],
    box: tuple[Array, Array] | None = None,
) -> View:
    """The view covers the `box` in its frame, or else the mesh."""
    comm, count = sampler.region.nodes.comm, sampler.channels.count
    low, high = (corner[:2] for corner in box or extent(sampler, frame))
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    view = View(frame, low, high, float(np.clip(np.divide(*(high - low)), *_ASPECTS)), caption)
    is_surface = sampler.region.dimension == 2 and (
        view.axes is None or not sampler.region.of_cells
    )
    raster = Raster(low, high, view.aspect, count + 3 * is_surface, sampler.detail)
    with all_or_none(comm):
        for each in triangles:
            places = each.samples[..., :3] @ frame.T
            places[..., 2] += each.depth_offset
            raster.paint(places, _with_normals(each.samples, frame) if is_surface else each.samples)
    image = raster.combined(comm)
    if sampler.region.dimension == 3:
        _fill_cracks(image)
    view.images = sampler.channels.fields(image, frame)
    view.normals = image[..., count:].copy() if is_surface else None
    return view


def _with_normals(samples: Array, frame: Array) -> Array:
    """In the frame, and towards the viewer."""
    areas = _areas(samples) @ frame.T
    normals = areas / np.copysign(np.linalg.norm(areas, axis=1), areas[:, 2])[:, None]
    return np.concatenate([samples, normals[:, None].repeat(3, axis=1)], axis=2)


def _fill_cracks(image: Array) -> None:
    """Two cells may split the warped face between them differently, which leaves stray pixels."""
    for lines in (image, image.swapaxes(0, 1)):
        empty = np.isnan(lines[..., 0])
        cracks = empty[1:-1] & ~empty[:-2] & ~empty[2:]
        lines[1:-1][cracks] = lines[:-2][cracks]
