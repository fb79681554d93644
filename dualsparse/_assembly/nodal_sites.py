"""A control with one value at each node of a region."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dualsparse._assembly.components import component_labels
from dualsparse._assembly.fields import may_jump, nodal_values
from dualsparse._assembly.free import Free
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.nodal_data import nodal_beta, nodal_bounds
from dualsparse._assembly.regions import Region, require_free_nodes
from dualsparse._assembly.sites import Discretized, Sites
from dualsparse._discrete.actuation import NodalActuation
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import ConsistentMass, LumpedMass, Mass
from dualsparse._parallel import Array, Indices, Mask, global_sum
from dualsparse._petsc.matrix import Matrix

_ROUNDING = 1e-10  # by which the cells at a node may differ in the value of a continuous field


class NodalSites:
    """The sites are all the owned nodes. Those outside the region have zero for all their data."""

    names: tuple[str, ...] = ()
    acts_on_nodes = True

    def __init__(self, region: Region) -> None:
        self.region, self._nodes = region, region.nodes

    @property
    def sizes(self) -> dict[str, float]:
        return {}

    def has_levels_of(self, other: Sites) -> bool:
        return not other.names

    def extents(self, weights: Array) -> Array:
        return weights

    def beta(self, given: Any, name: str = "beta") -> Array:
        return nodal_beta(self.region, given, name)

    def bounds(self, given: Any) -> tuple[Array, Array]:
        return nodal_bounds(self.region, given)

    def control(self, given: Any, name: str = "control") -> Array:
        """A node on a jump between cells takes the mean around it, which keeps the total."""
        nodes, region = self._nodes, self.region
        values = nodal_values(nodes, given, name, region.around)
        if may_jump(given):
            least = nodal_values(nodes, given, name, region.around, sign=-1)
            totals, sizes = (region.load(field, name)[0] for field in (given, 1.0))
            on_jump = region.touched & ~np.isclose(values, least, rtol=_ROUNDING, atol=0)
            np.divide(totals, sizes, out=values, where=on_jump)
        return np.where(region.touched, values, 0.0)

    def integrals(self, weight: Any, name: str) -> Array:
        return self.region.load(weight, name)[0]

    def describe(self, site: int) -> str:
        return f"at {tuple(self._nodes.coordinates[site].tolist())}"

    def controlled(self, fixed: Mask, must_act: Mask) -> Indices:
        return np.flatnonzero(self.region.touched & (~fixed | must_act))

    def discretized(
        self,
        assembler: Assembler,
        free: Free,
        must_act: Mask,
        kind: type[Cost],
        domain_mass: tuple[Matrix, Matrix] | None,
    ) -> Discretized:
        region, comm, fixed = self.region, self._nodes.comm, free.fixed
        shared = domain_mass if region.is_domain else None
        full = shared[0] if shared else None
        if full is None and not kind.lumps_mass:
            full = region.mass(assembler)
        weights = region.volumes() if full is None else full @ np.ones(fixed.size)
        weights, controlled = weights * region.touched, self.controlled(fixed, must_act)
        require_free_nodes(comm, region.name, free.loads(weights))

        if full is None or kind.lumps_mass:
            M: Mass = LumpedMass(comm, weights[controlled])
        else:
            is_alike = not global_sum(comm, controlled.size - free.size)[0]
            matrix = shared[1] if shared and is_alike else full.restricted(controlled)
            M = ConsistentMass(comm, matrix, weights[controlled], region.gamma())
        if full and not shared:
            full.destroy()

        both = np.flatnonzero(~fixed[controlled])
        shape, among_free = (
            (controlled.size, free.size),
            np.searchsorted(free.indices, controlled[both]),
        )
        E = NodalActuation(comm, shape, both, among_free, region.is_domain, region.of_cells)
        return Discretized(weights, controlled, E, M)

    def on_nodes(self, values: Array) -> Array:
        return values

    def by_name(self, values: Array) -> dict[str, float]:
        return {}

    def marks(self, node_marks: Array) -> Array:
        return node_marks

    def pieces(self, weights: Array, schedules: Array) -> tuple[Array, Sequence[str | None]]:
        nodes, is_used = self._nodes, schedules.any(axis=0)
        corners, cells_of_nodes = self._incidence
        is_near = np.zeros(len(corners), dtype=bool)
        is_near[
            cells_of_nodes[np.flatnonzero(nodes.with_ghosts(is_used.astype(float)))].indices
        ] = True
        support = np.flatnonzero(is_used)
        labels = component_labels(nodes, corners[np.flatnonzero(is_near)], schedules)[support]
        x = nodes.coordinates_of(support)[:, : nodes.V.mesh.geometry.dim]
        moments = weights[support, None] * np.c_[np.ones(len(x)), x, schedules[:, support].T]
        parts = zip(*nodes.comm.allgather(_totals(labels, moments)), strict=True)
        _, moments = _totals(*map(np.concatenate, parts))
        return moments, [None] * len(moments)

    @cached_property
    def _incidence(self) -> tuple[Indices, sparse.csr_array]:
        """The nodes of each cell and the cells of each node, so that a small support is cheap."""
        corners = self.region.corners
        starts = np.arange(0, corners.size + 1, corners.shape[1], dtype=corners.dtype)
        entries = np.ones(corners.size, dtype=bool), corners.ravel(), starts
        return corners, sparse.csc_array(entries, shape=(self._nodes.local, len(corners))).tocsr()


def _totals(labels: np.ndarray, rows: Array) -> tuple[np.ndarray, Array]:
    distinct, position = np.unique(labels, return_inverse=True)
    return distinct, np.column_stack([np.bincount(position, c, distinct.size) for c in rows.T])
