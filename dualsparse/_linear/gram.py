"""P diag(w) Pᵀ on one rank, kept up to date as P gains rows and a few weights change."""

import numpy as np

from dualsparse._parallel import Array

_MOST_CANCELLED = 100  # times what is left; at a tiny α, more rounding than that would show


class Gram:
    def __init__(self) -> None:
        self._matrix, self._weights, self._peaks = np.zeros((0, 0)), np.zeros(0), np.zeros(0)

    def forget(self, first: int) -> None:
        """The rows of P from this one on have changed."""
        self._matrix, self._peaks = self._matrix[:first, :first], self._peaks[:first]

    def of(self, P: Array, weights: Array) -> Array:
        known, acting = len(self._matrix), np.flatnonzero(weights)
        changed = np.flatnonzero(weights != self._weights) if known else acting
        matrix = np.empty((len(P), len(P)))
        if is_updated := 2 * changed.size < acting.size and 2 * known > len(P):
            part, change = P[:known].take(changed, axis=1), (weights - self._weights)[changed]
            matrix[:known, :known] = self._matrix + (part * change) @ part.T
            matrix[known:] = (P[known:] * weights) @ P.T
            matrix[:known, known:] = matrix[known:, :known].T
            self._peaks = np.maximum(np.pad(self._peaks, (0, len(P) - known)), matrix.diagonal())
        if not is_updated or (self._peaks > _MOST_CANCELLED * matrix.diagonal()).any():
            root = P.take(acting, axis=1)
            root *= np.sqrt(weights[acting])
            matrix = root @ root.T
            self._peaks = matrix.diagonal().copy()
        self._matrix, self._weights = matrix, weights.copy()
        return matrix.copy()
