"""The control region as a domain for point sources, gathered on rank 0."""

from mpi4py import MPI

import basix
import numpy as np

from dualsparse._assembly.candidates import CandidateSites
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.model import Model
from dualsparse._assembly.regions import Region
from dualsparse._dolfinx import basis_values, cell_nodes
from dualsparse._parallel import Array, Indices, all_or_none, require
from dualsparse._sources.domain import Cells, Domain

type Element = basix.finite_element.FiniteElement


class Numbering:
    """Of the sites where a source may lie. It does not depend on the ranks."""

    def __init__(self, layout: Layout) -> None:
        sites, self._comm, self._owned = layout.sites, layout.nodes.comm, layout.weights.size
        if isinstance(sites, CandidateSites):
            self._own, x = np.arange(self._owned), sites.centroids[sites.own]
        else:
            self._own = np.flatnonzero(sites.region.touched)
            x = layout.nodes.coordinates_of(self._own)[:, : layout.nodes.V.mesh.geometry.dim]
        counts, x = self._comm.allgather(self._own.size), _joined(self._comm, x)
        self._order = np.arange(len(x)) if sites.names else np.lexsort(x.T)
        self.positions = x[self._order]  # on rank 0
        self.numbers = np.full(self._owned, -1)  # of the owned sites
        parts = np.split(np.argsort(self._order), np.cumsum(counts)[:-1])
        self.numbers[self._own] = self._comm.scatter(parts)

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """From (..., owned sites) to (numbered sites, ...). Only rank 0 gets any rows."""
        return _joined(self._comm, np.moveaxis(values, -1, 0)[self._own])[self._order]

    def spread(self, sites: Indices, values: Array) -> Array:
        """From (steps, these numbered sites) to (steps, owned sites), adding up repeats."""
        spread = np.zeros((len(values), self._owned))
        for site, column in zip(sites, values.T, strict=True):
            spread[:, self.numbers == site] += column[:, None]
        return spread


def gathered_domain(model: Model, numbering: Numbering, steps: int) -> Domain | None:
    """Other ranks get None."""
    sites, comm = model.layout.sites, model.layout.nodes.comm
    shape = steps, numbering.numbers.size
    signs = np.array([np.broadcast_to(may, shape) for may in (model.lower < 0, model.upper > 0)])
    signs, cells = (
        numbering.gathered(signs),
        None if sites.names else _cells(sites.region, numbering),
    )
    require(
        comm, comm.rank > 0 or signs.any(), "the bounds allow no source: they are zero everywhere"
    )
    with all_or_none(comm):
        return None if comm.rank else Domain(numbering.positions, signs, cells)


def _joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return rows if comm.size == 1 else np.concatenate(comm.gather(rows) or [rows[:0]])


def _cells(region: Region, numbering: Numbering) -> Cells:
    nodes, mesh = region.nodes, region.nodes.V.mesh
    corners = nodes.with_ghosts(numbering.numbers.astype(float)).astype(np.int32)[region.corners]
    kind = basix.cell.subentity_types(mesh.basix_cell())[region.dimension][0]
    geometry, curved = mesh.ufl_domain().ufl_coordinate_element().basix_element, None
    if geometry.degree > 1:
        shape = _lagrange(kind, geometry.degree)
        blend = basis_values(_lagrange(kind, 1), shape.points)
        curved = shape, _joined(nodes.comm, _points_on(region, geometry, blend))
    return Cells(_joined(nodes.comm, corners), _lagrange(kind, 1), curved)


def _lagrange(kind: basix.CellType, degree: int) -> Element:
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, kind, degree, variant)


def _points_on(region: Region, geometry: Element, blend: Array) -> Array:
    """Where these blends of the reference corners lie on each of the region's cells or facets."""
    mesh = region.nodes.V.mesh
    cell, x = (
        mesh.basix_cell(),
        mesh.geometry.x[cell_nodes(mesh)[region.cells], : mesh.geometry.dim],
    )
    found = np.empty((len(x), len(blend), x.shape[2]))
    for side, vertices in enumerate(basix.topology(cell)[region.dimension]):
        chosen = slice(None) if region.facets is None else region.facets == side
        shape = basis_values(geometry, blend @ basix.geometry(cell)[vertices])
        found[chosen] = shape @ x[chosen]
    return found
