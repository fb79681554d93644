"""Cutting cells into simplices, and tetrahedra by a plane."""

from itertools import permutations

import numpy as np

from dualsparse._parallel import Array, Indices

# The cut edges of a tetrahedron whose first 1, 2 or 3 corners lie below a plane, by triangle.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def subdivision(dimension: int, is_simplex: bool, level: int) -> tuple[Array, Indices]:
    """The points and simplices of Kuhn's subdivision of a reference cell, `level` to an edge."""
    steps = np.array(list(permutations(np.eye(dimension, dtype=int))))
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    origins = np.array(list(np.ndindex(*[level] * dimension)))
    corners = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    if is_simplex:
        # The part x ≥ y ≥ z of the cube is a simplex, which this maps to the reference one.
        corners = -np.diff(corners, axis=2, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / level, simplices.reshape(-1, dimension + 1)


def cut(tetrahedra: Array, axis: int, position: float) -> Array:
    """The triangles in which a plane meets tetrahedra. Both are (count, corners, channels)."""
    below = (tetrahedra[:, :, axis] < position).sum(axis=1)
    triangles = []
    for count, edges in _CUT_EDGES.items():
        met = tetrahedra[below == count]
        met = np.take_along_axis(met, np.argsort(met[:, :, axis, None], axis=1), axis=1)
        low, high = (met[:, ends] for ends in np.array(edges).transpose(2, 0, 1))
        share = (position - low[..., axis]) / (high - low)[..., axis]
        triangles.append((low + share[..., None] * (high - low)).reshape(-1, 3, met.shape[2]))
    return np.concatenate(triangles)
