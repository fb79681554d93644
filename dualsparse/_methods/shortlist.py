"""The cost with a few dense rows, minimised over the controls that are likely to move."""

from dataclasses import dataclass

import numpy as np

from dualsparse._discrete.costs.base import Cost
from dualsparse._methods.interior import Program, solve_program
from dualsparse._parallel import Array, Indices, Mask, global_max, global_sum

_LEAST_RECRUITS = 300


@dataclass(frozen=True)
class Rows:
    """Their forces are z = (value + B W (v − u))/give at a control v, and they take z B from p.

    B is made of some rows of some matrices, each with a sign.
    """

    parts: list[tuple[Array, Indices, Array]]  # a matrix, the numbers of its rows, and their signs
    value: Array
    give: Array
    one_sided: Mask  # where the force is the positive part of that

    def columns(self, chosen: Indices) -> Array:
        return np.vstack(
            [signs[:, None] * B[np.ix_(rows, chosen)] for B, rows, signs in self.parts]
        )

    def times(self, z: Array) -> Array:
        shares = np.split(z, np.cumsum([rows.size for _, rows, _ in self.parts])[:-1])
        products = [
            np.bincount(rows, signs * share, len(B)) @ B
            for (B, rows, signs), share in zip(self.parts, shares, strict=True)
        ]
        return np.sum(products, axis=0)


def minimise_with_rows(
    cost: Cost, rows: Rows, p: Array, u: Array, z: Array, scale: float, error: float
) -> tuple[Array, Array]:
    """The control and the forces, from guesses at both. The cost must act control by control.

    `scale` is a guess at the largest control, and `error` is allowed in the control's norm.
    """
    rest, comm = np.clip(0, cost.lower, cost.upper), cost.M.comm
    p = p if cost.pull is None else p + cost.pull
    listed, new = u != rest, u
    while True:
        # A control at rest wakes when its urge is positive.
        force = p - rows.times(z) - cost.alpha * rest
        rising, falling = (np.where(end == rest, -np.inf, 0) for end in (cost.upper, cost.lower))
        urge = np.maximum(rising + force, falling - force) - cost.beta
        others = np.flatnonzero(~listed & np.isfinite(urge))
        missed = cost.M.W[others] @ np.maximum(urge[others], 0) ** 2
        if new is not u and global_sum(comm, missed)[0] <= (cost.alpha * error) ** 2:
            return new, z
        recruits = max(_LEAST_RECRUITS, 2 * np.count_nonzero(listed))
        listed[others[np.argsort(-urge[others])[:recruits]]] = True
        new, z = _on_list(cost, rows, p, u, listed, global_max(comm, np.abs(u), scale), error)


def _on_list(
    cost: Cost, rows: Rows, p: Array, u: Array, listed: Mask, scale: float, error: float
) -> tuple[Array, Array]:
    """Each control is its rest, plus a rise, less a fall; the cost is smooth in these."""
    rest, W = np.clip(0, cost.lower, cost.upper), cost.M.W
    rises, falls = (np.flatnonzero(listed & (end != rest)) for end in (cost.upper, cost.lower))
    chosen, signs = np.r_[rises, falls], np.repeat([1.0, -1.0], [rises.size, falls.size])
    ends = np.r_[cost.upper[rises], cost.lower[falls]]
    B, top = rows.columns(chosen) * signs, np.abs(ends - rest[chosen])
    now = np.maximum(signs * (u - rest)[chosen], 0)
    offset = rows.value - cost.M.comm.allreduce(B @ (W[chosen] * now))
    slope = cost.beta[chosen] + signs * (cost.alpha * rest - p)[chosen]
    program = Program(
        cost.M.comm, cost.alpha, W[chosen], slope, top, B, offset, rows.give, rows.one_sided
    )
    x, z = solve_program(program, scale, error)
    new = rest + np.bincount(chosen, signs * x, u.size)
    new[chosen[x == top]] = ends[x == top]
    return np.clip(new, cost.lower, cost.upper), z
