"""Connected components of a set of nodes, across ranks."""

import numpy as np

from dualsparse._assembly.nodes import Nodes
from dualsparse._parallel import Array, Indices, global_sum


def component_labels(nodes: Nodes, cells: Indices, colours: Array) -> Indices:
    """Label the pieces formed by nodes that share one of the cells and a non-zero colour.

    A piece's label is the largest of its node ids. Nodes of colour zero get −1.
    """
    local_colours = nodes.with_ghosts(colours)
    coloured = np.flatnonzero(local_colours != 0)
    # The work is on the coloured nodes alone. One more stands for all the others.
    numbers = np.full(nodes.local, coloured.size, dtype=np.int32)
    numbers[coloured] = np.arange(coloured.size)
    roots = _local_roots(numbers[cells], np.r_[local_colours[coloured], 0])[:-1]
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
    roots = np.arange(colours.size, dtype=np.int32)
    for first, second in zip(*np.triu_indices(cells.shape[1], 1), strict=True):
        a, b = cells[:, first], cells[:, second]
        joined = (colours[a] == colours[b]) & (colours[a] != 0)
        a, b = roots[a[joined]], roots[b[joined]]
        while (apart := a != b).any():
            a, b = a[apart], b[apart]
            np.minimum.at(roots, np.maximum(a, b), np.minimum(a, b))
            while ((higher := roots[roots]) != roots).any():
                roots = higher
            a, b = roots[a], roots[b]
    return roots
