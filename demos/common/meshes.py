"""Round bodies, meshed here so that the demos need no mesher."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from scipy.spatial import ConvexHull, Delaunay


def on_sphere(down: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Unit vectors, from their angles to the z axis and around it."""
    return np.c_[np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)]


def layered_ball(size: int, layers: np.ndarray) -> Mesh:
    """Spheres with the same spiral of points, so that no cell crosses the radius of a layer."""
    width = 2 * layers[-1] / size
    turns = np.arange(max(4 * size**2, 600)) + 0.5  # with fewer, a pad could miss every facet
    spiral = on_sphere(np.arccos(1 - 2 * turns / turns.size), np.pi * (3 - np.sqrt(5)) * turns)
    radii = [0.0]
    for outer in layers:
        radii += [*np.linspace(radii[-1], outer, 1 + int(np.ceil((outer - radii[-1]) / width)))[1:]]
    return _stacked(np.multiply.outer(radii, spiral), ConvexHull(spiral).simplices)


def pierced_disc(size: int, inner: float, outer: float, thickness: float) -> Mesh:
    """It lies on z = 0, between the two radii."""
    width = 2 * outer / size
    radii = np.linspace(inner, outer, 1 + int(np.ceil((outer - inner) / width)))
    counts = np.maximum(2 * np.pi * radii / width, 12).astype(int)
    rings = [r * np.exp(2j * np.pi * np.arange(n) / n) for r, n in zip(radii, counts, strict=True)]
    x, y = np.real(points := np.concatenate(rings)), np.imag(points)
    triangles = Delaunay(np.c_[x, y]).simplices
    heights = np.linspace(0, thickness, 1 + int(np.ceil(thickness / width)))
    sheets = np.array([np.c_[x, y, np.full(x.size, z)] for z in heights])
    return _stacked(sheets, triangles[triangles.max(axis=1) >= counts[0]])  # none in the bore


def _stacked(sheets: np.ndarray, triangles: np.ndarray) -> Mesh:
    """Tetrahedra between copies of one surface, whose points have the shape (sheets, n, 3).

    A sheet may have shrunk to a point, as at the centre of a ball.
    """
    points, numbers = np.unique(sheets.reshape(-1, 3), axis=0, return_inverse=True)
    # With their corners in order, neighbouring prisms cut their common side the same way.
    corners = numbers.reshape(len(sheets), -1)[:, np.sort(triangles)]
    prisms = np.concatenate([corners[:-1], corners[1:]], axis=2)
    cells = prisms[..., [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
    cells = cells[np.diff(np.sort(cells)).all(axis=1)].astype(np.int64)
    if MPI.COMM_WORLD.rank > 0:
        cells, points = cells[:0], points[:0]
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return create_mesh(MPI.COMM_WORLD, cells, x=points, e=shape)
