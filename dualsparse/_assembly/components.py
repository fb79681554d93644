"""Connected components of a set of nodes, across ranks."""

import numpy as np

from dualsparse._assembly.nodes import Nodes
from dualsparse._parallel import Array, Indices, global_sum


def component_labels(nodes: Nodes, cells: Indices, colours: Array) -> Indices:
    """Label the pieces formed by nodes that share one of the cells, and whose colours agree.

    A colour is a number or a column of them. Two agree if neither is zero and their product is not
    negative. A piece's label is the largest of its node ids. Nodes of colour zero get −1.
    """
    colours = np.atleast_2d(colours)
    peaks = nodes.with_ghosts(np.maximum(colours.max(axis=0), -colours.min(axis=0)))
    coloured = np.flatnonzero(peaks)
    rows = np.zeros((len(colours), coloured.size + 1))
    for row, owned in zip(rows, colours, strict=True):
        row[:-1] = nodes.with_ghosts(owned)[coloured] / peaks[coloured]
    # The work is on the coloured nodes alone. One more stands for all the others.
    numbers = np.full(nodes.local, coloured.size, dtype=np.int32)
    numbers[coloured] = np.arange(coloured.size)
    roots = _local_roots(numbers[cells], rows)[:-1]
    labels = np.full(nodes.local, -1.0)
    labels[coloured] = nodes.local_ids[coloured]
    while True:
        # Each round carries the labels across one partition boundary.
        before, largest = labels[coloured], np.full(coloured.size, -1.0)
        np.maximum.at(largest, roots, before)
        labels[coloured] = largest[roots]
        labels = nodes.with_ghosts(nodes.largest(labels))
        if not global_sum(nodes.comm, (labels[coloured] != before).sum())[0]:
            return labels[: nodes.owned].astype(np.int64)


def _local_roots(cells: Indices, colours: Array) -> Indices:
    """Union-find in whole-array steps: hook each root to a smaller one, then flatten."""
    roots = np.arange(colours.shape[1], dtype=np.int32)
    mixed = colours.min() < 0 < colours.max()
    for first, second in zip(*np.triu_indices(cells.shape[1], 1), strict=True):
        a, b = cells[:, first], cells[:, second]
        joined = np.maximum(a, b) < roots.size - 1
        if mixed:
            a, b = a[joined], b[joined]
            joined = np.greater_equal(sum(row[a] * row[b] for row in colours), 0)
        a, b = roots[a[joined]], roots[b[joined]]
        while (apart := a != b).any():
            a, b = a[apart], b[apart]
            np.minimum.at(roots, np.maximum(a, b), np.minimum(a, b))
            while ((higher := roots[roots]) != roots).any():
                roots = higher
            a, b = roots[a], roots[b]
    return roots
