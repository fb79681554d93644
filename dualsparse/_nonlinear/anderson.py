"""Anderson's acceleration. The last few steps show the curvature that the model still omits."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dualsparse._discrete.mass import Mass
from dualsparse._parallel import Array, on_root

_DEPTH = 8  # differences; that curvature is smoothed by the PDE, so few directions matter
_INDEPENDENT = 1e-3  # the share of a difference outside the others; less is the steps' error
# A step that is this share of the last is slow. The second may still be on the way to quadratic
# convergence, which mixing would spoil.
_SLOW, _SLOW_SECOND = 0.1, 0.5


class Proposal(NamedTuple):
    """The answer to a linearized problem."""

    u: Array
    y: Array
    step: Array  # from the control at which it was linearized


class Anderson:
    def __init__(self, M: Mass) -> None:
        self._M = M
        self.proposals: list[Proposal] = []

    @property
    def is_full(self) -> bool:
        return len(self.proposals) > _DEPTH

    def add(self, proposal: Proposal) -> None:
        self.proposals = [*self.proposals[-_DEPTH:], proposal]

    def is_slow(self) -> bool:
        if (count := len(self.proposals)) < 2:
            return False
        old, new = (self._M.norm(each.step) for each in self.proposals[-2:])
        return new > (_SLOW if count > 2 else _SLOW_SECOND) * old

    def mixed(self) -> tuple[Array, Array]:
        """The control and state of the combination of the proposals whose step would be least."""
        *older, new = self.proposals
        comm, changes = self._M.comm, np.array([new.step - each.step for each in older])
        products = comm.allreduce((changes * self._M.W) @ np.c_[changes.T, new.step])
        u, y = new.u, new.y
        for weight, each in zip(on_root(comm, partial(_weights, products)), older, strict=True):
            u, y = u + weight * (each.u - new.u), y + weight * (each.y - new.y)
        return u, y


def _weights(products: Array) -> Array:
    norms = np.sqrt(products.diagonal()).clip(np.finfo(float).tiny ** 0.5)
    gram = products[:, :-1] / np.outer(norms, norms)
    return np.linalg.lstsq(gram, products[:, -1] / norms, _INDEPENDENT**2)[0] / norms
