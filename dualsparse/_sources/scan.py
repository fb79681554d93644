"""The places at which one more source would lower χ² most."""

import numpy as np
from scipy.spatial import KDTree

from dualsparse._parallel import Array, Indices
from dualsparse._sources.domain import Domain
from dualsparse._sources.least_squares import RIDGE, Fit, fitted_span, gram_matrix
from dualsparse._sources.survey import Survey

# A source slides on from where a scan puts it, so an even sample of a region's sites will do.
_FEWEST_SITES, _MOST_SITES = 400, 5000
_WORK = 2e8  # products for the Gram matrices of one scan
_ENTRIES_AT_ONCE = 1e6


class Scan:
    def __init__(self, survey: Survey) -> None:
        domain, each = survey.domain, survey.data.size * survey.lengths.size**2
        count = int(np.clip(_WORK / each, _FEWEST_SITES, _MOST_SITES))
        self.sites = _sample(domain, count) if domain.dimension else domain.allowed
        self._kernels, self._signs = survey.kernels[self.sites], domain.signs[self.sites]
        self._tree = KDTree(x := domain.positions[self.sites])
        near = range(1, min(1 + 2 * domain.dimension, len(x)) + 1)  # the first is the site itself
        self._neighbours = self._tree.query(x, near)[1] if domain.dimension else None

    def nearest(self, fit: Fit) -> tuple[int, ...]:
        """Fits that agree in this would scan alike."""
        if self._neighbours is None or not fit.places:
            return fit.sites
        return tuple(sorted(self._tree.query(fit.positions)[1].tolist()))

    def best(self, survey: Survey, fit: Fit, count: int, may_move: bool) -> list[int]:
        """Sites that no neighbour beats, best first. The others' rates adapt, or all `may_move`."""
        basis = fitted_span(survey, fit, may_move)
        wanted = basis @ (fit.residual @ basis) - fit.residual
        size = max(1, int(_ENTRIES_AT_ONCE / survey.precisions.size / survey.lengths.size))
        parts = (slice(start, start + size) for start in range(0, self.sites.size, size))
        gains = np.concatenate([self._gains(survey, part, basis, wanted) for part in parts])
        if self._neighbours is None:
            is_peak = ~np.isin(self.sites, fit.sites)
        else:
            is_peak = gains >= gains[self._neighbours].max(axis=1)
        peaks = np.flatnonzero(is_peak)
        return self.sites[peaks[np.argsort(-gains[peaks], kind="stable")[:count]]].tolist()

    def _gains(self, survey: Survey, part: slice, basis: Array, wanted: Array) -> Array:
        """Rates of the wrong sign are dropped until none is left. That is near enough to rank."""
        columns, signs = survey.columns(self._kernels[part]), self._signs[part]
        gram, shared = gram_matrix(survey, columns), basis.T @ columns
        identity = np.eye(gram.shape[1])
        gram += np.sqrt(RIDGE) ** 1.5 * gram * identity - shared.swapaxes(1, 2) @ shared
        moments, is_free = wanted @ columns, signs.any(axis=1)
        rates, left = np.zeros_like(moments), np.arange(len(moments))
        while left.size:
            free = is_free[left]
            matrices = np.where(free[:, None] & free[:, :, None], gram[left], identity)
            rates[left] = x = np.linalg.solve(matrices, (moments[left] * free)[..., None])[..., 0]
            is_wrong = free & ~np.where(x < 0, signs[left, 0], signs[left, 1])
            is_free[left] &= ~is_wrong
            left = left[is_wrong.any(axis=1)]
        return (rates * moments).sum(axis=1)


def _sample(domain: Domain, count: int) -> Indices:
    """Even steps along the leaves of a k-d tree, which follow the mesh's grading."""
    order = KDTree(domain.positions[domain.allowed], leafsize=1 + domain.allowed.size // count)
    taken = np.linspace(0, order.n - 1, min(count, order.n)).round().astype(int)
    return np.sort(domain.allowed[order.indices[taken]])
