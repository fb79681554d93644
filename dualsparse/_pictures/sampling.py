"""A solution's values on small flat pieces of its cells and facets."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._dolfinx import basis_values, cell_nodes, has_simplices
from dualsparse._files.geometry import geometry_element
from dualsparse._parallel import Array, Indices, Mask
from dualsparse._pictures import evaluators
from dualsparse._pictures.candidates import DrawnCandidates, kind_of, on_entities
from dualsparse._pictures.channels import (
    AT_BOUND,
    CONTROL,
    CONTROLLED,
    NEGATIVE,
    POSITIVE,
    TRACKED,
    Channels,
)
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.evaluators import CellPoints, Evaluator
from dualsparse._pictures.simplices import subdivision

_PIECES_ACROSS = {1: 250, 2: 250, 3: 100}  # by dimension: coarser meshes are subdivided
_FINEST_LEVEL = {1: 64, 2: 12, 3: 6}
_PIECES_PER_BATCH = 100_000


class Sampler:
    """Samples all the cells or facets of a kind of measure. Only making one communicates."""

    def __init__(
        self,
        answer: Answer,
        numbers: Array,
        at_bound: Array,
        candidates: DrawnCandidates | None,
        kind: str,
        detail: float,
    ) -> None:
        """`numbers` and `at_bound` are for the owned nodes. `detail` is at most 1."""
        layout, nodes, self.detail = answer.layout, answer.layout.nodes, detail
        self._mesh, self.channels = nodes.V.mesh, Channels(Contents.of(layout))
        self.region = Region(nodes, ufl.Measure(kind), "the mesh")
        self.observed = self._within(answer.tracked)
        self._pads = on_entities(answer, candidates, self.region) if candidates else None
        self.controlled = self._within(layout.control) if self._pads is None else self._pads[2] > 0

        dimension, topology = self.region.dimension, self._mesh.topology
        across = topology.index_map(topology.dim).size_global ** (1 / topology.dim)
        level = min(_PIECES_ACROSS[dimension] / across, _FINEST_LEVEL[dimension])
        level = max(1, int(detail * level))
        is_simplex = has_simplices(self._mesh)
        self._points, self._simplices = subdivision(dimension, is_simplex, level)

        signed = numbers * np.sign(answer.fields.sparse_control)
        self._numbers = nodes.with_ghosts(signed).astype(np.int8)[self.region.corners]
        self._evaluators = list(self._evaluators_of(answer, at_bound))

    def _evaluators_of(
        self, answer: Answer, at_bound: Array
    ) -> Iterator[tuple[slice, Evaluator, Mask]]:
        """Each with its channels, and the cells or facets on which it is read."""
        layout, channels, region = answer.layout, self.channels, self.region
        everywhere = np.ones_like(self.observed)
        control = evaluators.of_nodes(layout.nodes, np.c_[answer.fields.sparse_control, at_bound])
        yield slice(CONTROL, AT_BOUND + 1), control, everywhere
        yield channels.state, evaluators.of_state(layout.space, answer.fields.state), everywhere
        if is_tracked := self._is_comparable(answer.tracked):
            yield channels.target, evaluators.of_target(answer, region, self._points), self.observed
        is_sensed = isinstance(answer.tracked, LocatedSensors) and region.of_cells
        if (is_tracked or is_sensed) and not channels.contents.is_state:
            observed = evaluators.of_observed(answer, region, self._points)
            yield channels.observed, observed, everywhere if is_sensed else self.observed

    def _is_comparable(self, other: Any) -> bool:
        return isinstance(other, Region) and kind_of(other) == kind_of(self.region)

    def _within(self, other: Any) -> Mask:
        """Which of the cells or facets belong to another region."""
        return np.isin(self.region.entities, other.entities if self._is_comparable(other) else [])

    @cached_property
    def cell_nodes(self) -> Indices:
        """The geometry nodes of each cell, or of the cell behind each facet."""
        return cell_nodes(self._mesh)[self.region.cells]

    def pieces(self, chosen: Mask | None = None) -> Iterator[tuple[Indices, Array]]:
        """Batches of cells or facets, with samples of shape (those, pieces, corners, channels)."""
        cell_type, dimension = self._mesh.basix_cell(), self.region.dimension
        size = max(1, _PIECES_PER_BATCH // len(self._simplices))
        sides = _sides(self.region) if chosen is None else np.where(chosen, _sides(self.region), -1)
        for side, vertices in enumerate(basix.topology(cell_type)[dimension]):
            corners = basix.geometry(cell_type)[vertices]
            spanning = [1, 2, 4] if len(vertices) == 8 else [1, 2, 3][:dimension]
            points = corners[0] + self._points @ (corners[spanning] - corners[0])
            entities = np.flatnonzero(sides == side)
            for start in range(0, entities.size, size):
                batch = entities[start : start + size]
                yield batch, self._samples(batch, side, points)[:, self._simplices]

    def _samples(self, batch: Indices, side: int, points: Array) -> Array:
        cells = self.region.cells[batch]
        shape = basis_values(geometry_element(self._mesh), points)
        samples = np.full((batch.size, len(points), self.channels.count), np.nan)
        samples[..., :3] = x = shape @ self._mesh.geometry.x[self.cell_nodes[batch]]
        for channels, evaluator, where in self._evaluators:
            if (read := where[batch]).any():
                values = evaluator(CellPoints(cells[read], side, points, x[read]))
                samples[read, :, channels] = np.where(np.isfinite(values), values, np.nan)
        samples[..., TRACKED] = self.observed[batch, None]
        samples[..., CONTROLLED] = self.controlled[batch, None]
        samples[..., POSITIVE] = self._numbers[batch].max(axis=1, initial=0)[:, None]
        samples[..., NEGATIVE] = -self._numbers[batch].min(axis=1, initial=0)[:, None]
        if self._pads is not None:
            level, number, mark, samples[..., AT_BOUND] = self._pads[:, batch, None]
            samples[..., CONTROL], samples[..., CONTROLLED] = level, mark
            samples[..., POSITIVE] = samples[..., NEGATIVE] = number
        return samples


def _sides(region: Region) -> Indices:
    """The number of each facet within its cell; zero for cells."""
    return np.zeros_like(region.cells) if region.facets is None else region.facets
