"""Triangles to pixels. Ranks exchange images, so the cost on rank 0 is the same for any mesh."""

from mpi4py import MPI

import numpy as np

from dualsparse._parallel import Array

_PIXELS = 250_000
_CANDIDATES_PER_BATCH = 200_000
_EDGE_SLACK = 1e-9  # a pixel on an edge belongs to both triangles rather than to neither


class Raster:
    """An image of a rectangle. Each pixel holds the channels of the nearest triangle, or NaN."""

    def __init__(
        self, low: Array, high: Array, aspect: float, channels: int, detail: float
    ) -> None:
        self._counts = (detail * np.sqrt([_PIXELS * aspect, _PIXELS / aspect])).astype(int)
        self._low, self._spacing = low, (high - low) / self._counts
        self._nearness = np.full(self._counts.prod(), -np.inf)
        self._values = np.full((self._counts.prod(), channels), np.nan)

    def paint(self, places: Array, values: Array) -> None:
        """For each corner of each triangle, `places` has (right, up, towards the viewer)."""
        corners = (places[..., :2] - self._low) / self._spacing - 0.5
        first = np.ceil(corners.min(axis=1) - _EDGE_SLACK).clip(0).astype(int)
        last = np.floor(corners.max(axis=1) + _EDGE_SLACK).clip(max=self._counts - 1).astype(int)
        box = (last - first + 1).clip(0)
        edges = corners[:, 1:] - corners[:, :1]
        shown = np.flatnonzero(box.all(axis=1) & (np.abs(np.linalg.det(edges)) > 1e-10))
        batch = box[shown].prod(axis=1).cumsum() // _CANDIDATES_PER_BATCH
        for part in np.split(shown, np.flatnonzero(np.diff(batch)) + 1):
            sizes = box[part].prod(axis=1)
            owner = part.repeat(sizes)
            in_box = np.arange(owner.size) - (sizes.cumsum() - sizes).repeat(sizes)
            pixels = first[owner] + np.column_stack(np.divmod(in_box, box[owner, 1]))
            inverses = np.linalg.inv(edges[part]).repeat(sizes, axis=0)
            weights = np.einsum("pi,pij->pj", pixels - corners[owner, 0], inverses)
            inside = (weights >= -_EDGE_SLACK).all(axis=1) & (weights.sum(1) <= 1 + _EDGE_SLACK)
            owner, weights = owner[inside], weights[inside]
            index = pixels[inside] @ [1, self._counts[0]]

            nearness = _interpolated(places[owner, :, 2:], weights)[:, 0]
            np.maximum.at(self._nearness, index, nearness)
            won = nearness == self._nearness[index]
            self._values[index[won]] = _interpolated(values[owner[won]], weights[won])

    def combined(self, comm: MPI.Comm) -> Array:
        """The image of all ranks' triangles, as (rows, columns, channels). Valid on rank 0."""
        nearest = self._nearness.copy()
        comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MAX)
        owner = np.where(self._nearness == nearest, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owner, op=MPI.MIN)
        image = np.zeros_like(self._values)
        comm.Reduce(np.where((owner == comm.rank)[:, None], self._values, 0.0), image, op=MPI.SUM)
        return image.reshape(*self._counts[::-1], -1)


def _interpolated(at_corners: Array, weights: Array) -> Array:
    # From differences, so that a constant stays exactly constant.
    differences = at_corners[:, 1:] - at_corners[:, :1]
    return at_corners[:, 0] + np.einsum("pk,pkc->pc", weights, differences)
