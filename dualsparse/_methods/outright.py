"""A few controls under state bounds, solved outright on the states that each of them makes.

Far more nodes are then near their limits than there are controls, and springs alone would let
Newton's method wander. This gives them a start from which one stage is enough.
"""

import math
from dataclasses import replace

import numpy as np

from dualsparse._discrete.system import Point
from dualsparse._methods.barrier import GroupProgram, Optimum, solve_group_program
from dualsparse._methods.base import Task
from dualsparse._parallel import Array, Indices, global_sum, on_root

_MOST_CONTROLS = 1200  # that can move
_MOST_ROUNDS = 15
_NEW_ROWS = 300  # in a round
_MARGIN, _LEAST_MARGIN = 1e-4, 1e-12  # it aims inside by this share of tol and the state's size
_ERROR_SHARE = 1e-3  # of tol


def can_solve_outright(task: Task) -> bool:
    cost = task.system.cost
    movable = global_sum(cost.M.comm, (cost.lower < cost.upper).sum())[0]
    return 0 < movable <= _MOST_CONTROLS and task.solvers.has_few_controls


def solved_outright(task: Task, u: Array, y: Array, nu: Array) -> Point | None:
    """From a feasible control, a guess at its state and one at the multiplier. None if it fails."""
    system, comm = task.system, task.system.operators.comm
    y = y + task.solvers.state.solve(system.state_defect(y, system.operators.M @ u))
    size = max(system.limits.size(y), system.limits.violation(y))
    margin = max(_MARGIN * task.tol, _LEAST_MARGIN) * size
    limits, reduced = system.limits.tightened(margin), _Reduced(task, u, y)
    gap = (
        system.cost.alpha
        * (_ERROR_SHARE * task.tol * max(system.cost.M.norm(u), task.least_norm)) ** 2
    )

    # A row for each side of each node that has been beyond it.
    above, below = np.flatnonzero(nu > 0), np.flatnonzero(nu < 0)
    new_y, found = y, None
    for _ in range(_MOST_ROUNDS):
        excess = limits.excess(new_y)
        higher = np.setdiff1d(_spread_out(excess - margin / 2, comm.size), above)
        lower = np.setdiff1d(_spread_out(-excess - margin / 2, comm.size), below)
        above, below = np.r_[above, higher], np.r_[below, lower]
        new, total = global_sum(comm, higher.size + lower.size, above.size + below.size)
        if not total or (found and not new):
            break
        nodes, signs = np.r_[above, below], np.repeat([1.0, -1.0], [above.size, below.size])
        room = np.r_[(limits.ceiling - y)[above], (y - limits.floor)[below]]
        if (found := reduced.solved(nodes, signs, room, gap)) is None:
            return None
        new_y = reduced.state(found)
    if found is None:
        return None
    first = sum(comm.allgather(nodes.size)[: comm.rank])
    nu = np.bincount(nodes, signs * found.forces[first : first + nodes.size], y.size).astype(float)
    p = task.solvers.adjoint.solve(system.g - system.operators.Mo @ new_y - nu)
    zero = np.zeros_like(u)
    return Point(new_y, reduced.giving_control(p, found), zero, zero, nu=nu)


def _spread_out(excess: Array, ranks: int) -> Indices:
    """Some of the nodes with an excess: the worst, which lie together, and others between."""
    nodes, half = np.flatnonzero(excess > 0), math.ceil(_NEW_ROWS / 2 / ranks)
    return np.r_[nodes[np.argsort(-excess[nodes])[:half]], nodes[:: nodes.size // half + 1]]


class _Reduced:
    """The problem in x = scale · u on the controls that can move. Every rank has all of them."""

    def __init__(self, task: Task, u: Array, y: Array) -> None:
        system, cost = task.system, task.system.cost
        self._ops, self._S, self._y = system.operators, task.solvers.influence, y
        groups, scales, prices = cost.groups()
        first = sum(cost.M.comm.allgather(u.size)[: cost.M.comm.rank])
        pull = 0 * u if cost.pull is None else cost.pull
        local = u, cost.M.W, cost.lower, cost.upper, pull, scales, prices, first + groups
        whole = np.array([self._S.gathered(values) for values in local])
        self._moving = moving = np.flatnonzero(whole[2] < whole[3])
        held = np.delete(whole, moving, axis=1)
        offsets = np.bincount(held[7].astype(int), (held[5] * held[0]) ** 2, self._S.size)
        u, W, lower, upper, pull, scales, prices, groups = whole[:, moving]

        self._x, self._moments, self._alpha = scales * u, W / scales, cost.alpha
        self._pull, self._scales = pull, scales
        H = self._S.gram(moving, None) * np.outer(self._moments, self._moments)
        gradient = self._S.transposed_times(self._ops.Mo @ y - system.g)[moving] - pull
        slope = self._moments * gradient - H @ self._x
        H[np.diag_indices_from(H)] += cost.alpha * W / scales**2
        bounds, no_rows = (scales * lower, scales * upper), (H[:0], slope[:0])
        self._program = GroupProgram(
            H, slope, groups.astype(int), prices, offsets, *bounds, *no_rows
        )

    def solved(self, nodes: Indices, signs: Array, room: Array, gap: float) -> Optimum | None:
        comm = self._ops.comm
        B = signs[:, None] * self._S.at(nodes, self._moving) * self._moments
        rows, limits = comm.gather(B), comm.gather(room + B @ self._x)

        def solve() -> Optimum | None:
            assert rows is not None and limits is not None
            program = replace(self._program, B=np.vstack(rows), limit=np.concatenate(limits))
            with np.errstate(all="ignore"):  # without a solution, the forces overflow
                return solve_group_program(program, self._x, gap)

        return on_root(comm, solve)

    def state(self, found: Optimum) -> Array:
        return self._y + self._S @ self._on_all(self._moments * (found.x - self._x))

    def giving_control(self, p: Array, found: Optimum) -> Array:
        """The adjoint, mended on the controls, where any error would count 1/α times."""
        wanted = (
            self._alpha * found.x / self._scales + found.subgradient / self._moments - self._pull
        )
        E, mine = self._ops.E, self._S.owned
        miss = self._on_all(wanted)[mine] - E.restrict(p) * np.isin(mine, self._moving)
        return p + E.lift(miss)

    def _on_all(self, values: Array) -> Array:
        whole = np.zeros(self._S.size)
        whole[self._moving] = values
        return whole
