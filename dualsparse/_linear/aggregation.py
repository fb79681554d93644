"""One interpolation of smoothed aggregation, built from the strong couplings alone.

GAMG measures a coupling by its size against the diagonal. On stretched cells that takes positive
entries for strong ones, and it smooths with the weak ones too, which fills the coarse levels. No
one threshold makes it both robust and quick to set up.
"""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array, diags_array

from dualsparse._linear.rows import LocalRows
from dualsparse._parallel import Array, Indices, Mask

# A coupling is strong above a share of its row's most negative one. Positive entries come with
# negative ones that mean nothing, as across stretched hexahedra, so the share rises with their sum.
_POSITIVE_OVER_DIAGONAL, _STRONG_SHARE = (0.25, 0.5), (0.2, 0.6)
_DAMPING = 0.75  # of the Jacobi step that smooths the interpolation
# In each pass, the share and the number of free neighbours that let a node found an aggregate.
_PASSES = ((1.0, 2), (0.7, 3), (1.0, 1))
_MOST_NEIGHBOURS = 31
_BATCHES = (1 / 16, 1 / 6, 1 / 3, 2 / 3, 1, 1, 1)  # the share of the nodes that have had a turn
_JOINING_PASSES = 3
_TIE = 1 - 1e-9  # or rounding, and so the units, would choose between equal couplings
_NONE = -1


def interpolation(rows: LocalRows) -> PETSc.Mat:
    """From the aggregates to the rows. It keeps the constants that the matrix annihilates."""
    strong, limits, excess = _strong_couplings(rows.local)
    labels, counts, alone = _aggregates(rows, strong, rows.with_ghosts(limits))
    owned, total = counts[rows.comm.rank], counts.sum()
    members = labels != _NONE
    starts = np.concatenate([[0], np.cumsum(members)]).astype(PETSc.IntType)
    constants = csr_array((np.ones(starts[-1]), labels[members], starts), (labels.size, total))

    # A Jacobi step, with the weak and the positive couplings lumped into the diagonal.
    damping = np.full(rows.owned, _DAMPING)
    damping[alone] = 0.0  # or the columns of neighbours that are both alone might be dependent
    lengths, diagonal = np.diff(strong.indptr), strong @ np.ones(labels.size) + excess
    strong.data *= np.repeat(damping / np.where(lengths, diagonal, 1.0), lengths)
    smoothed = (strong + diags_array(1 - damping, shape=strong.shape, format="csr")) @ constants
    smoothed.sort_indices()
    csr = smoothed.indptr, smoothed.indices, smoothed.data
    sizes = (rows.owned, rows.ranges[-1]), (owned, total)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=rows.comm)


def _strong_couplings(A: csr_array) -> tuple[csr_array, Array, Array]:
    """Those entries of −A; each row's limit for them; and its sum, where that is positive."""
    diagonal, starts, lengths = A.diagonal(), A.indptr[:-1], np.diff(A.indptr)
    if (diagonal < 0).any():
        A = csr_array(
            (A.data * np.repeat(np.sign(diagonal), lengths), A.indices, A.indptr), A.shape
        )
        diagonal = np.abs(diagonal)
    ones = np.ones(A.shape[1])
    positive = csr_array((np.maximum(A.data, 0.0), A.indices, A.indptr), A.shape) @ ones
    share = np.interp(positive / diagonal - 1, _POSITIVE_OVER_DIAGONAL, _STRONG_SHARE)
    limits = _TIE * share * np.maximum(-np.minimum.reduceat(A.data, starts), 0.0)
    strong = _selected(A, A.data < np.repeat(-limits, lengths))
    strong.data *= -1
    return strong, limits, np.maximum(A @ ones, 0.0)


def _aggregates(
    rows: LocalRows, strong: csr_array, limits: Array
) -> tuple[Indices, Indices, Indices]:
    """The aggregate of each column, their number on each rank, and the nodes that stay alone.

    A node without a strong coupling is in none, as the smoother alone deals with it.
    """
    # At a jump in the coefficient, the soft side must not tie the stiff side's nodes together.
    is_mutual = strong.data >= limits.take(strong.indices)
    labels, count = _cores(_selected(strong, is_mutual & (strong.indices < rows.owned)))
    # Until all are counted, a rank numbers its aggregates from its first row.
    comm, first = rows.comm, rows.ranges[rows.comm.rank]
    labels[labels != _NONE] += first

    left: Indices = np.flatnonzero((labels == _NONE) & (np.diff(strong.indptr) > 0))
    for _ in range(_JOINING_PASSES):
        left = _join(labels, left, strong, rows.with_ghosts(labels))
    if comm.size > 1:
        # Of nodes that are tied only across ranks, those on the lower rank found the aggregates.
        ranks = rows.with_ghosts(np.full(rows.owned, comm.rank))
        leads = strong[left] @ np.sign(ranks - comm.rank) > 0
        labels[left[leads]] = first + count + np.arange(leads.sum())
        count += int(leads.sum())
        left = _join(labels, left[~leads], strong, rows.with_ghosts(labels))

    if not comm.allreduce(count + left.size):
        left = np.arange(min(rows.owned, 1))  # PETSc needs a coarse level, if only a useless one
    labels[left] = first + count + np.arange(left.size)
    counts = np.array(comm.allgather(count + left.size))
    members = labels != _NONE
    owners = np.searchsorted(rows.ranges, labels[members], side="right") - 1
    labels[members] -= (rows.ranges[:-1] - np.cumsum(counts) + counts)[owners]
    return rows.with_ghosts(labels), counts, left


def _cores(graph: csr_array) -> tuple[Indices, int]:
    """Disjoint sets of a node and its free neighbours, chosen greedily, a batch at a time."""
    size = graph.shape[0]
    table, degrees = _neighbourhoods(graph)
    labels, count = np.full(size, _NONE, dtype=PETSc.IntType), 0
    free = np.arange(size + 1) < size
    claims = np.empty(size + 1, dtype=np.int32)
    shuffled = np.random.default_rng(0).permutation(size)
    for share, fewest in _PASSES:
        order = shuffled[(free[:size] & (degrees >= fewest))[shuffled]]
        waiting, start = order[:0], 0
        for end in (round(part * order.size) for part in _BATCHES):
            nodes, start = np.concatenate([waiting, order[start:end]]), end
            if not (nodes := nodes[free[nodes]]).size:
                continue
            around = table.take(nodes, axis=0)
            is_free = free.take(around)
            found = np.einsum("ij->i", is_free.view(np.uint8))
            able = np.flatnonzero(found >= 1 + np.maximum(share * degrees[nodes], fewest))
            wanted = around.take(able, axis=0)[is_free.take(able, axis=0)]
            claimants = np.repeat(np.arange(able.size, dtype=np.int32), found[able])

            # Of the nodes that want the same neighbour, the first gets it.
            claims[wanted] = able.size
            np.minimum.at(claims, wanted, claimants)
            wins = np.ones(able.size, dtype=bool)
            wins[claimants[claims.take(wanted) != claimants]] = False
            won = wins.take(claimants)
            labels[wanted[won]] = (count - 1 + np.cumsum(wins))[claimants[won]]
            free[wanted[won]] = False
            count, waiting = count + int(np.count_nonzero(wins)), nodes[able[~wins]]
    return labels, count


def _neighbourhoods(graph: csr_array) -> tuple[Indices, Indices]:
    """Each node's neighbours and itself, padded with the number of nodes; and its degree."""
    size, lengths = graph.shape[0], np.diff(graph.indptr)
    degrees, neighbours = np.minimum(lengths, _MOST_NEIGHBOURS), graph.indices
    if (lengths > degrees).any():
        places = np.arange(neighbours.size) - np.repeat(graph.indptr[:-1], lengths)
        neighbours = neighbours[places < _MOST_NEIGHBOURS]
    width = degrees.max(initial=0) + 1
    table = np.full((size, width), size, dtype=neighbours.dtype)
    table[np.arange(width, dtype=degrees.dtype) < degrees[:, None]] = neighbours
    table[:, -1] = np.arange(size)
    return table, degrees


def _join(labels: Indices, nodes: Indices, strong: csr_array, known: Indices) -> Indices:
    """Add each node to the aggregate it is most strongly coupled to; return those with none."""
    if not nodes.size:
        return nodes
    strong = strong[nodes]
    strengths = np.where(known[strong.indices] != _NONE, strong.data, 0.0)
    lengths = np.diff(strong.indptr)
    best = np.maximum.reduceat(strengths, strong.indptr[:-1])
    taken = np.flatnonzero(strengths >= np.repeat(_TIE * best, lengths))
    labels[nodes] = known[strong.indices[taken[np.searchsorted(taken, strong.indptr[:-1])]]]
    return nodes[best == 0]


def _selected(matrix: csr_array, kept: Mask) -> csr_array:
    part = csr_array(
        (matrix.data * kept, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape
    )
    part.eliminate_zeros()
    return part
