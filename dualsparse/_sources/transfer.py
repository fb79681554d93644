"""What the sensors read in each step, for a source in each step.

A source has one *kernel* for each sensor, with one entry a step. A `Mixing` spreads kernels over
the pairs of steps: it takes an array (..., steps) to (..., reading's step, source's step).
"""

from collections.abc import Callable

import numpy as np

from dualsparse._parallel import Array

type Mixing = Callable[[Array], Array]


def separate(weights: Array) -> Mixing:
    """For load cases with these weights, or for one steady state."""
    diagonal = np.diag(weights)
    return lambda kernels: kernels[..., None] * diagonal


def in_time(lengths: Array) -> Mixing:
    """The kernel is the response to a pulse, over the steps in order of increasing length."""
    count = lengths.size
    if np.ptp(lengths):
        shares = (_mixtures(lengths) * lengths).reshape(count, -1)
        return lambda kernels: (kernels @ shares).reshape(*kernels.shape, count)
    delays = np.subtract.outer(np.arange(count), np.arange(count))
    factors = np.where(delays >= 0, lengths, 0.0)
    return lambda kernels: kernels[..., delays] * factors


def pairwise(lengths: Array) -> Mixing:
    """For an operator that changes in time: the kernel has an entry for each pair of steps."""
    return lambda kernels: kernels.reshape(*kernels.shape[:-1], -1, lengths.size) * lengths


def _mixtures(lengths: Array) -> Array:
    """Entry (m, k, j) is the share of the m + 1 shortest steps in the way from step j to step k.

    The steps' propagators R = (C + τA)⁻¹C commute, and R_b = θ R_a + (1 − θ) R_a R_b for
    θ = τ_a/τ_b. So the product of any of them is a convex combination of the products of the
    shortest ones, and one simulation serves all steps.
    """
    order = np.argsort(lengths, kind="stable")
    last, first = np.tril_indices(lengths.size)
    shares = np.zeros((lengths.size + 1, last.size))  # row 0 is for the empty product
    shares[0] = 1
    for rank, step in enumerate(order):
        ways = np.flatnonzero((first <= step) & (step <= last))
        old, waiting = shares[: rank + 2, ways], np.zeros(ways.size)
        new = np.zeros_like(old)
        for m, theta in enumerate(lengths[order[: rank + 1]] / lengths[step]):
            waiting += old[m]
            new[m + 1] = theta * waiting
            waiting -= new[m + 1]
        shares[: rank + 2, ways] = new
    mixtures = np.zeros((lengths.size,) * 3)
    mixtures[:, last, first] = shares[1:]
    return mixtures
