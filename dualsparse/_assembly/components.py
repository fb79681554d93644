"""Connected components of a set of nodes, across ranks."""

import numpy as np

from dualsparse._assembly.nodes import Nodes
from dualsparse._parallel import Array, Indices, global_sum


def component_labels(nodes: Nodes, cells: Indices, colours: Array) -> Indices:
    """Label the pieces formed by nodes that share one of the cells and a non-zero colour.

    A piece's label is the largest of its node ids. Nodes of colour zero get −1.
    """
    local_colours = nodes.with_ghosts(colours)
    roots = _local_roots(cells, local_colours)
    labels = np.where(local_colours != 0, nodes.local_ids, -1).astype(np.float64)
    while True:
        # Each round carries the labels across one partition boundary.
        largest = np.full(nodes.local, -1.0)
        np.maximum.at(largest, roots, labels)
        spread = nodes.with_ghosts(nodes.largest(largest[roots]))
        if not global_sum(nodes.comm, (spread != labels).sum())[0]:
            return labels[: nodes.owned].astype(np.int64)
        labels = spread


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
