"""Parts of a boundary, found by coordinates. With `read_mesh`, they would be the file's groups."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import ufl
from dolfinx import mesh

from common.reductions import bounding_box

_ROUNDING = 1e-9  # of a pad's pitch, so that all ranks agree on a facet halfway between two pads


def boundary(domain: mesh.Mesh, where: Callable[[np.ndarray], np.ndarray]) -> ufl.Measure:
    """The facets at whose middles `where(x)` is true."""
    facets, middles = _outer_facets(domain)
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets[where(middles.T)], 1)
    return ufl.Measure("ds", domain, subdomain_data=tags)(1)


def discs(
    domain: mesh.Mesh, centres: Mapping[str, np.ndarray], radius: float
) -> dict[str, ufl.Measure]:
    """Patches round named points. They must not overlap."""
    facets, middles = _outer_facets(domain)
    distances = np.linalg.norm(middles[:, None] - [*centres.values()], axis=2)
    inside, numbers = np.nonzero(distances < radius)
    return _named(domain, facets[inside], numbers, centres)


def grid_of_pads(
    domain: mesh.Mesh, grid: tuple[int, int], fill: float = 1.0
) -> dict[str, ufl.Measure]:
    """Rectangles under a box, named as on a chessboard. Each side is `fill` times the pitch."""
    (facets, middles), (low, high) = _outer_facets(domain), bounding_box(domain)
    places = (middles - low) / (high - low) * [*grid, 1]
    squares, within = np.divmod(places[:, :2] + _ROUNDING, 1)
    inside = np.isclose(places[:, 2], 0) & (np.abs(within - 0.5) <= fill / 2).all(axis=1)
    names = [f"{chr(ord('A') + column)}{row + 1}" for column, row in np.ndindex(grid)]
    return _named(domain, facets[inside], squares[inside] @ [grid[1], 1], names)


def _outer_facets(domain: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """In increasing order, with their middles."""
    dim = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dim, lambda x: np.full(x.shape[1], True))
    facets = np.sort(facets)
    return facets, mesh.compute_midpoints(domain, dim, facets)


def _named(
    domain: mesh.Mesh, facets: np.ndarray, numbers: np.ndarray, names: Iterable[str]
) -> dict[str, ufl.Measure]:
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets, numbers.astype(np.int32))
    ds = ufl.Measure("ds", domain, subdomain_data=tags)
    return {name: ds(number) for number, name in enumerate(names)}
