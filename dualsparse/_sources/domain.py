"""Where a source may lie: on some sites, and anywhere in the cells between them.

The search moves through flat simplices, which stand in for the cells. A point of one has reference
coordinates in its cell, and these give the true position and the shares of the corners.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial import KDTree

from dualsparse._parallel import Array, Indices, Mask

_ROUNDING = 1e-9  # of a barycentric coordinate, and of a distance as a share of its simplex
_TABULATED = 1e-15  # the rounding of a basis function, which would move a source off its wall


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells or facets. The elements are Basix's, on their own reference cell."""

    corners: Indices  # sites
    element: Any  # of degree 1
    curved: tuple[Any, Array] | None  # the geometry's element, and each cell's nodes for it


@dataclass(frozen=True, eq=False)
class Place:
    """Derivatives have one row for each coordinate of `x`. They are zero if it cannot move."""

    x: Array  # among the flat simplices
    tangent: Array  # projects onto the directions in which it can move
    position: Array
    position_slopes: Array
    sites: Indices
    shares: Array  # of the source, on those sites
    share_slopes: Array
    signs: Mask  # (2, steps): whether the rate may be negative, and whether positive


@dataclass(frozen=True, eq=False)
class _Patch:
    """The simplices of the cells around a site."""

    cells: Indices
    pieces: Indices  # of the reference cell
    sites: Indices
    inverses: Array  # of the edges from the first corner
    heights: Array  # of each corner, over the opposite side


class Domain:
    def __init__(self, positions: Array, signs: Mask, cells: Cells | None) -> None:
        """`signs` are those of a `Place`, for each site. Candidates have no `cells`."""
        self.positions, self.signs, self._cells = positions, signs, cells
        self.dimension = 0 if cells is None else cells.element.points.shape[1]
        self.allowed = np.flatnonzero(signs.any(axis=(1, 2)))
        self.box = np.array([pick(positions[self.allowed], axis=0) for pick in (np.min, np.max)])
        self.diameter = float(np.linalg.norm(self.box[1] - self.box[0]))
        self._patches: dict[int, _Patch] = {}
        self._around = sparse.csr_array((len(positions), 0))
        if cells is not None:
            self._pieces = _simplices(cells.corners.shape[1], self.dimension)
            self._around = _cells_around(cells.corners, signs)

    def at(self, site: int) -> Place:
        x = self.positions[site]
        if self._around.indptr[site + 1] > self._around.indptr[site]:
            return self.nearest(x, site)
        still, one = np.zeros((x.size, x.size)), np.ones(1)
        return Place(x, still, x, still, np.array([site]), one, still[:, :1], self.signs[site])

    def moved(self, place: Place, step: Array) -> tuple[Place, Array | None]:
        """As near to the goal as it gets, and the outward normal of any boundary in its way."""
        if not (length := np.linalg.norm(step := place.tangent @ step)):
            return place, None
        goal = place.x + step
        new = self.nearest(goal)
        rest = goal - new.x
        if self.dimension < goal.size and np.linalg.norm(place.tangent @ rest) > length / 2:
            # A wall may go on round an edge, one way or the other.
            normal = np.linalg.eigh(place.tangent)[1][:, 0] * np.linalg.norm(rest)
            for beyond in (new.x + normal, new.x - normal):
                if np.linalg.norm((bent := self.nearest(beyond)).x - beyond) < length / 4:
                    return bent, None
        blocked = np.linalg.norm(rest := place.tangent @ rest)
        return new, rest / blocked if blocked > np.sqrt(_ROUNDING) * length else None

    def around(self, place: Place) -> list[Place]:
        """A cell away along each diagonal, and two along each axis."""
        if not place.tangent.any():
            return []
        size, widths = place.x.size, np.ptp(self.positions[place.sites], axis=0)
        steps = np.r_[[*product((-1, 1), repeat=size)], 2 * np.eye(size), -2 * np.eye(size)]
        return [self.nearest(place.x + step) for step in np.unique(steps * widths, axis=0)]

    @cached_property
    def _tree(self) -> tuple[Indices, KDTree]:
        sites = np.flatnonzero(np.diff(self._around.indptr))
        return sites, KDTree(self.positions[sites], balanced_tree=False)

    def nearest(self, goal: Array, site: int | None = None) -> Place:
        """In thin cells the nearest site need not be a corner of the nearest cell, so walk on."""
        if site is None:
            site = int(self._tree[0][self._tree[1].query(goal)[1]])
        visited = set()
        while True:
            visited.add(site)
            patch = self._patch(site)
            index, weights, is_inside = self._nearest_in(patch, goal)
            site = int(patch.sites[index, weights.argmax()])
            if is_inside or site in visited:
                return self._place(patch, index, weights)

    def _nearest_in(self, patch: _Patch, goal: Array) -> tuple[int, Array, bool]:
        """A simplex, barycentric coordinates in it, and whether they are those of the goal."""
        offsets = self.positions[patch.sites] - goal
        others = -(offsets[:, :1] @ patch.inverses)[:, 0]
        weights = np.concatenate([1 - others.sum(axis=1, keepdims=True), others], axis=1)
        rounding = _ROUNDING * patch.heights.min()
        # Lower bounds on the squares of the distances.
        bounds = (weights * patch.heights).min(axis=1).clip(None, 0) ** 2
        bounds += ((weights[:, None] @ offsets)[:, 0] ** 2).sum(axis=1)
        if bounds[index := int((bounds <= rounding**2).argmax())] <= rounding**2:
            return index, weights[index], True
        least, best = np.inf, weights[0]
        for each in np.argsort(bounds, kind="stable"):
            if bounds[each] >= least:
                break
            found = _nearest_to_origin(offsets[each])
            if (square := np.sum((found @ offsets[each]) ** 2)) < least:
                least, best, index = square, found, int(each)
        return index, best, False

    def _patch(self, site: int) -> _Patch:
        if site not in self._patches:
            assert self._cells is not None
            cells = self._around.indices[slice(*self._around.indptr[site : site + 2])]
            corners = self._cells.corners[cells]
            order = np.lexsort(np.sort(corners, axis=1).T)  # the same on any number of ranks
            sites = corners[order][:, self._pieces].reshape(-1, self.dimension + 1)
            edges = self.positions[sites[:, 1:]] - self.positions[sites[:, :1]]
            inverses = np.linalg.pinv(edges)
            gradients = np.concatenate([inverses.sum(axis=2, keepdims=True), inverses], axis=2)
            cell, piece = np.divmod(np.arange(len(sites)), len(self._pieces))
            heights = 1 / np.linalg.norm(gradients, axis=1)
            self._patches[site] = _Patch(cells[order][cell], piece, sites, inverses, heights)
        return self._patches[site]

    def _place(self, patch: _Patch, index: int, weights: Array) -> Place:
        cells = self._cells
        assert cells is not None
        weights = weights * (weights > _ROUNDING)
        weights /= weights.sum()
        cell, inverse = patch.cells[index], patch.inverses[index]
        flat, sites = self.positions[patch.sites[index]], cells.corners[cell]
        reference = cells.element.points[self._pieces[patch.pieces[index]]]
        point, chain = (weights @ reference)[None], inverse @ (reference[1:] - reference[0])
        basis = shape = cells.element.tabulate(1, point)[:, 0, :, 0]
        nodes = self.positions[sites]
        if cells.curved is not None:
            shape, nodes = cells.curved[0].tabulate(1, point)[:, 0, :, 0], cells.curved[1][cell]
        is_used = basis[0] > _ROUNDING
        origin = nodes[shape[0].argmax()]  # so that rounding moves no place off a level wall
        return Place(
            x=weights @ flat,
            tangent=inverse @ (flat[1:] - flat[0]),
            position=origin + (shape[0] * (np.abs(shape[0]) > _TABULATED)) @ (nodes - origin),
            position_slopes=chain @ shape[1:] @ (nodes - nodes[0]),
            sites=sites,
            shares=basis[0] * is_used,
            share_slopes=chain @ basis[1:],
            signs=self.signs[sites[is_used]].all(axis=0),
        )


def _simplices(corners: int, dimension: int) -> Indices:
    """A simplex itself, or Kuhn's pieces of a cell whose corners count in binary."""
    if corners == dimension + 1:
        return np.arange(corners)[None]
    return np.cumsum([(0, *path) for path in permutations(2 ** np.arange(dimension))], axis=1)


def _cells_around(corners: Indices, signs: Mask) -> sparse.csr_array:
    """One row a site. A cell counts if all its corners allow one sign."""
    ever = signs.any(axis=2) @ np.array([1, 2], dtype=np.uint8)
    is_open = np.bitwise_and.reduce(ever[corners], axis=1) > 0
    starts = np.r_[0, np.cumsum(is_open) * corners.shape[1]]
    entries = np.ones(starts[-1], dtype=bool), corners[is_open].ravel(), starts
    return sparse.csc_array(entries, shape=(len(signs), len(corners))).tocsr()


def _nearest_to_origin(points: Array) -> Array:
    """The weights of that point of their hull (Lawson and Hanson, chapter 23)."""
    rows = np.vstack([points.T / np.abs(points).max(), np.ones(len(points))])
    weights = nnls(rows, np.eye(len(rows))[-1])[0]
    return weights / weights.sum()
