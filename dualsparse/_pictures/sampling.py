"""A solution's values on small flat pieces of its cells and boundary facets."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.fields import call, coefficients, is_callable
from dualsparse._assembly.forms import compile_expression
from dualsparse._assembly.regions import Region
from dualsparse._dolfinx import cell_nodes, has_simplices, vector_values
from dualsparse._files.geometry import geometry_element
from dualsparse._parallel import Array, Indices, Mask
from dualsparse._pictures.pads import Offer, on_entities
from dualsparse._pictures.simplices import subdivision

# A sample is a row of these, after its three coordinates. A cell or facet touches at most one
# actuator of each sign; the last two are their numbers. On a pad, `controlled` is its mark.
CHANNELS = ("state", "sparse_control", "target", "observed", "controlled", "positive", "negative")
CONTROL, TARGET, OBSERVED, CONTROLLED, POSITIVE, NEGATIVE = range(3 + 1, 3 + len(CHANNELS))

_PIECES_ACROSS = {1: 250, 2: 250, 3: 100}  # by dimension: coarser meshes are subdivided
_FINEST_LEVEL = {1: 64, 2: 12, 3: 6}
_PIECES_PER_BATCH = 100_000
_ASKEW = np.array([1, np.e, np.pi])


class Sampler:
    """Samples the cells, or the boundary facets. Only making one communicates."""

    def __init__(
        self, answer: Answer, numbers: Array, offer: Offer | None, on_boundary: bool, detail: float
    ) -> None:
        """`numbers` has the number of each owned node's actuator. `detail` is at most 1."""
        nodes, self.detail = answer.layout.nodes, detail
        self._V, self._mesh = nodes.V, nodes.V.mesh
        self.region = Region(nodes, ufl.ds if on_boundary else ufl.dx, "the mesh")
        self.observed = self._within(answer.tracked)
        self._pads = on_entities(answer, offer, self.region) if offer else None
        self.controlled = self._pads[2] > 0 if self._pads else self._within(answer.layout.control)

        dimension, topology = self.region.dimension, self._mesh.topology
        across = topology.index_map(topology.dim).size_global ** (1 / topology.dim)
        level = min(_PIECES_ACROSS[dimension] / across, _FINEST_LEVEL[dimension])
        level = max(1, int(detail * level))
        is_simplex = has_simplices(self._mesh)
        self._points, self._simplices = subdivision(dimension, is_simplex, level)

        self._nodal = _nodal_channels(answer)
        signed = numbers * np.sign(answer.fields.sparse_control)
        self._numbers = nodes.with_ghosts(signed).astype(np.int8)[self.region.corners]
        self._target: Any = None
        if self._is_comparable(answer.tracked):
            self._prepare_target(answer)

    def _is_comparable(self, other: Any) -> bool:
        return isinstance(other, Region) and other.of_cells == self.region.of_cells

    def _within(self, other: Any) -> Mask:
        """Which of the cells or facets belong to another region."""
        if not self._is_comparable(other):
            return np.zeros(self.region.cells.size, dtype=bool)
        keys = [8 * part.cells.astype(np.int64) + _sides(part) for part in (self.region, other)]
        return np.isin(keys[0], keys[1])

    def _prepare_target(self, answer: Answer) -> None:
        nodes, target, region = answer.layout.nodes, answer.target, answer.layout.observation
        values = coefficients(nodes, target)
        if values is None and _lives_on_quadrature_points(target):
            assert isinstance(region, Region)
            load, weights = (region.load(field, "target")[0] for field in (target, 1.0))
            values = np.divide(load, weights, out=np.zeros_like(load), where=weights != 0)
        if values is not None:
            self._nodal[:, TARGET - 3] = nodes.with_ghosts(values)
        elif is_callable(target):
            self._target = target
        else:
            if not self.region.of_cells:
                # Collective, and evaluation would do it on only the ranks with observed facets.
                self._mesh.topology.create_entity_permutations()
            located = ufl.as_vector([target, *ufl.SpatialCoordinate(self._mesh)])
            self._target = compile_expression(nodes, located, self._points)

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
        cells, observed = self.region.cells[batch], self.observed[batch]
        shape = geometry_element(self._mesh).tabulate(0, points)[0, :, :, 0]
        basis = self._V.element.basix_element.tabulate(0, points)[0, :, :, 0].round(14)
        x = shape @ self._mesh.geometry.x[self.cell_nodes[batch]]
        samples = np.concatenate([x, basis @ self._nodal[self._V.dofmap.list[cells]]], axis=2)
        samples[..., OBSERVED] = observed[:, None]
        samples[..., CONTROLLED] = self.controlled[batch, None]
        samples[..., POSITIVE] = self._numbers[batch].max(axis=1, initial=0)[:, None]
        samples[..., NEGATIVE] = -self._numbers[batch].min(axis=1, initial=0)[:, None]
        if self._pads:
            level, number, mark = (values[batch, None] for values in self._pads)
            samples[..., CONTROL], samples[..., CONTROLLED] = level, mark
            samples[..., POSITIVE] = samples[..., NEGATIVE] = number
        if self._target is not None and observed.any():
            values = self._target_values(cells[observed], side, x[observed]).reshape(
                -1, len(points)
            )
            samples[observed, :, TARGET] = np.where(np.isfinite(values), values, np.nan)
        return samples

    def _target_values(self, cells: Indices, side: int, x: Array) -> Array:
        if not isinstance(self._target, fem.Expression):
            # A target need only be integrable: it may be singular at a node.
            with np.errstate(all="ignore"):
                return call(self._target, x.reshape(-1, 3).T.copy(), "target")
        if self.region.of_cells:
            return vector_values(self._target, self._mesh, cells)[..., 0]
        facets = np.column_stack([cells, np.full_like(cells, side)])
        found = vector_values(self._target, self._mesh, facets)
        # DOLFINx rotates and reflects a facet's points; sorting along one direction pairs them up.
        direction = _ASKEW[: self._mesh.geometry.dim]
        theirs = np.argsort(found[..., 1:] @ direction)
        ours = np.argsort(x[..., : direction.size] @ direction)
        return np.take_along_axis(found[..., 0], np.take_along_axis(theirs, ours.argsort(), 1), 1)


def shown_fields(samples: Array) -> dict[str, Array]:
    """Fields from samples, each NaN where it is not defined, and the actuators' numbers or zero."""
    at = dict(zip(CHANNELS, np.moveaxis(samples[..., 3:], -1, 0), strict=False))
    target = np.where(at["observed"] > 0.5, at["target"], np.nan)
    control = np.where(at["controlled"] > 0.5, at["sparse_control"], np.nan)
    numbers = np.select([control > 0, control < 0], [at["positive"], at["negative"]])
    return {
        "target": target,
        "state": at["state"],
        "error": at["state"] - target,
        "control": control,
        "pad": np.nan_to_num(at["controlled"]).astype(np.float32),
        "actuator": numbers.round().astype(int),
    }


def _nodal_channels(answer: Answer) -> Array:
    nodes = answer.layout.nodes
    channels = np.zeros((nodes.local, len(CHANNELS)))
    for index, name in enumerate(CHANNELS[: TARGET - 3]):
        channels[:, index] = nodes.with_ghosts(getattr(answer.fields, name))
    return channels


def _sides(region: Region) -> Indices:
    """The number of each facet within its cell; zero for cells."""
    return np.zeros_like(region.cells) if region.facets is None else region.facets


def _lives_on_quadrature_points(target: Any) -> bool:
    return not is_callable(target) and any(
        function.ufl_element().is_quadrature
        for function in ufl.algorithms.extract_coefficients(target)
    )
