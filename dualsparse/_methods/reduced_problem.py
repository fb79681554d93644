"""The problem on a working set of constraints and sites, with a reduction in place of the PDE.

The reduction only predicts changes from a known estimate. So its errors slow a method down, and do
not stay in the answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dualsparse._convex.interior_point import (
    REGULARISATION,
    SETTLED,
    Groups,
    InteriorPoint,
    Program,
)
from dualsparse._convex.models import Model
from dualsparse._discrete.constraints import Box
from dualsparse._methods.base import Task
from dualsparse._methods.reductions import Reduction
from dualsparse._parallel import Array, Indices, global_sum, on_root

_FIRST_SITES = 300  # that join at once; so few cost less than another round would


@dataclass(frozen=True)
class Estimate:
    u: Array
    nu: Array
    y: Array  # of u
    p: Array  # on the controls, of y and ν
    given_way: float = 0.0  # the most by which a limit had to, as a share of its usual range
    is_optimal: bool = False  # for the reduced problem


class ReducedProblem:
    """`working` marks the upper and lower limits that count, and `listed` the sites."""

    def __init__(self, task: Task, reduction: Reduction) -> None:
        self._task, self._comm, self.reduction = task, task.system.operators.comm, reduction
        constraints, self._cost = task.system.constraints, task.system.cost
        self.working = np.full((2, constraints.box.lower.size), reduction.is_whole)
        self.working[:, constraints.unknowns :] = True
        self.listed = np.full(
            self._cost.M.W.size // reduction.blocks, reduction.blocks > 1 or reduction.is_whole
        )

    def add_rows(self, at: Estimate, box: Box) -> bool:
        """Those with a multiplier, and the peaks of the violation. Whether there were any."""
        constraints, before = self._task.system.constraints, self.working.sum()
        if not constraints.exist:
            return False
        # Peaks in the set are met once it is solved; they must not hide their neighbours.
        excess = box.excess(constraints.values(at.y, at.u))
        excess[np.where(excess > 0, *self.working)] = 0
        excess[: at.y.size] *= self._task.solvers.store.peaks(np.abs(excess[: at.y.size]))
        for side, is_broken in zip(self.working, (excess > 0, excess < 0), strict=True):
            if global_sum(self._comm, is_broken[: at.y.size].sum())[0]:
                side[self.reduction.likely_rows(self.listed)] = True
        self.working |= [(excess > 0) | (at.nu > 0), (excess < 0) | (at.nu < 0)]
        return global_sum(self._comm, self.working.sum() - before)[0] > 0

    def add_sites(self, at: Estimate) -> bool:
        """Those in use, and those that would lower the cost most. Whether there were any."""
        cost, before = self._cost, self.listed.sum()
        if self.reduction.blocks > 1:
            return False
        rest, p = np.clip(0, cost.lower, cost.upper), at.p + _pull(cost)
        p = self._task.system.constraints.net_adjoint(cost, p, at.nu) - cost.alpha * rest
        can_move = np.where(p > 0, cost.upper > rest, cost.lower < rest)
        gain = np.where(can_move, cost.magnitude(p), -np.abs(p)) - cost.beta
        self.listed |= at.u != rest
        others = np.flatnonzero(~self.listed & (cost.lower < cost.upper))
        wanted = np.count_nonzero(gain[others] > 0)
        if global_sum(self._comm, wanted)[0] or not global_sum(self._comm, before)[0]:
            count = _FIRST_SITES // self._comm.size + min(wanted, before)
            self.listed[others[np.argsort(-gain[others], kind="stable")[: count + 1]]] = True
        return global_sum(self._comm, self.listed.sum() - before)[0] > 0

    def solve(self, at: Estimate, box: Box, aim: float = SETTLED) -> Estimate:
        """The optimum within these limits. The working set must hold the estimate's own."""
        task, comm, cost, blocks = self._task, self._comm, self._cost, self.reduction.blocks
        constraints, W, is_equality = task.system.constraints, cost.M.W, box.lower == box.upper
        upper, lower = self.working
        counted = (upper | lower & is_equality, lower & ~is_equality)
        side, index = np.nonzero(counted & np.isfinite([box.upper, box.lower]))
        signs, entries = 1.0 - 2 * side, np.flatnonzero(np.tile(self.listed, blocks))
        state, control, effort = self._functionals(index, signs)
        model, on_states = self.reduction.model(state, self.listed)

        total = max(global_sum(comm, W @ np.abs(at.u))[0], task.scales.total)
        sites = task.solvers.sizes.controls / blocks
        unit = np.tile(total / sites / W.reshape(blocks, -1).sum(axis=0), blocks)
        unit = np.minimum(unit, np.maximum(-cost.lower, cost.upper))
        ranges = constraints.ranges(task.solvers.probe.compliance * total, unit)[index]
        slack = np.where(side, box.lower[index], box.upper[index])
        slack = signs * (slack - constraints.values(at.y, at.u)[index])
        held = np.where(is_equality[index], at.nu[index], np.maximum(signs * at.nu[index], 0))
        linear, absolute = constraints.prices(at.nu, W)
        of_controls = at.u, cost.lower, cost.upper, W, unit, at.p + _pull(cost) - linear, absolute
        table = np.array([*of_controls, *cost.groups()[1:]])[:, entries]
        gathered = comm.gather(
            (
                table.reshape(len(table), blocks, self.listed.sum()),
                np.array([slack, is_equality[index], held, np.where(ranges > 0, ranges, 1)]),
                control[:, entries],
                effort[:, entries],
            )
        )
        small: Any = None

        def begin() -> None:
            nonlocal small
            small = _SmallProblem(task, aim, model, on_states, *zip(*gathered or (), strict=True))

        on_root(comm, begin)
        while on_root(comm, lambda: small.solver.advance()):
            task.solvers.poll()
        levels, multipliers, change, *quality = on_root(comm, lambda: small.solution())

        u, nu = at.u.copy(), np.zeros_like(at.nu)
        u[entries] = levels[:, self._own(self.listed.sum())].ravel()
        np.add.at(nu, index, signs * multipliers[self._own(index.size)])
        dy, dp = self.reduction.changes(W * (u - at.u), state, change)
        return Estimate(u, nu, at.y + dy, at.p + dp, *quality)

    def _functionals(self, index: Indices, signs: Array) -> list[sparse.csr_array]:
        """All ranks' rows, on this rank's unknowns, controls and efforts."""
        constraints, own = self._task.system.constraints, self._own(index.size)
        rows, is_node = constraints.rows, index < constraints.unknowns
        numbers = np.where(is_node, -1, index - constraints.unknowns + rows.state.share.start)
        numbers, all_signs = (np.concatenate(self._comm.allgather(x)) for x in (numbers, signs))
        general, nodes = np.flatnonzero(numbers >= 0), own.start + np.flatnonzero(is_node)
        shape = numbers.size, len(rows)
        chosen = sparse.csr_array((all_signs[general], (general, numbers[general])), shape)
        shape = numbers.size, constraints.unknowns
        at_nodes = sparse.csr_array((signs[is_node], (nodes, index[is_node])), shape)
        state = at_nodes + chosen @ rows.state.local
        return [state, chosen @ rows.control.local, chosen @ rows.effort.local]

    def _own(self, count: int) -> slice:
        first = sum(self._comm.allgather(count)[: self._comm.rank])
        return slice(first, first + count)


class _SmallProblem:
    """On rank 0. A control of either sign whose size has a price is a rise plus a fall."""

    def __init__(
        self, task: Task, aim: float, linear: Callable[..., Model], on_states: Any, *by_rank: Any
    ) -> None:
        cost, (tables, of_rows, control, effort) = task.system.cost, by_rank
        table = np.concatenate(tables, axis=2)
        self._shape, (u, lower, upper, W, unit, p, absolute, scale, price) = (
            table.shape[1:],
            table.reshape(len(table), -1),
        )
        steps = np.concatenate([np.indices(each.shape[1:])[0].ravel() for each in tables])
        order = np.argsort(steps, kind="stable")
        control, effort = (sparse.hstack(x, format="csc")[:, order] for x in (control, effort))
        slack, is_equality, self._held, ranges = np.hstack(of_rows)

        own_price, moves = price * (not cost.is_shared), lower < upper
        is_split = (lower < 0) & (upper > 0) & (own_price + effort.sum(axis=0) > 0)
        self._entry = entry = np.repeat(np.arange(u.size), moves + 1 * is_split)
        is_fall = np.diff(entry, prepend=-1) == 0
        low = np.where(is_split[entry] & ~is_fall, 0, lower[entry])
        high = np.where(is_fall, 0, upper[entry])
        sign, known, step = np.where(low >= 0, 1, -1), np.clip(u[entry], low, high), unit[entry]
        self._fixed, self._parts = u * ~moves, (low, high, known, step)

        curvature = (
            (cost.alpha + task.scales.gain) * (W @ unit) ** 2 / task.solvers.sizes.controlled
        )
        worth = (curvature + price @ (scale * unit)) / max(entry.size, 1) or 1.0
        self._multiplier = worth / ranges
        spread = sparse.csr_array((step, (entry, np.arange(entry.size))), (u.size, entry.size))
        moments, (blocks, sites) = sparse.diags_array(W / math.sqrt(worth)) @ spread, self._shape
        per_range = sparse.diags_array(1 / ranges)
        on_controls = per_range @ (control @ spread + effort @ spread.multiply(sign))
        model = linear(moments, math.sqrt(worth) * per_range @ on_states, on_controls)

        # A site's schedule is a group. Each of its steps that cannot move is a member too.
        is_grouped = (
            (price > 0) & cost.is_shared & np.tile(moves.reshape(self._shape).any(axis=0), blocks)
        )
        free, fixed = np.flatnonzero(is_grouped[entry]), np.flatnonzero(is_grouped & ~moves)
        members = np.r_[entry[free], fixed]
        grouped, group = np.unique(members % max(sites, 1), return_inverse=True)
        sizes = np.sqrt(np.bincount(group, (scale * unit)[members] ** 2))
        weights = scale[members] / sizes[group]
        values, scales = weights * np.r_[known[free], u[fixed]], weights[: free.size] * step[free]
        groups = Groups(price[grouped] * sizes / worth, group, values, free, scales)
        gradient = (
            W[entry] * (cost.alpha * known - p[entry]) + sign * (W * absolute + own_price)[entry]
        )
        self._program = Program(
            model,
            cost.alpha * W[entry] * step**2 / worth,
            gradient * step / worth,
            (low - known) / step,
            (high - known) / step,
            slack / ranges,
            is_equality > 0,
            self._held / self._multiplier,
            groups,
        )
        self.solver = InteriorPoint(self._program, aim)

    def solution(self) -> tuple[Array, Array, Array, float, bool]:
        """The controls by step and site, the multipliers and their change, and how it went."""
        program, (low, high, known, step) = self._program, self._parts
        x, multipliers = self.solver.solution()
        parts = np.clip(known + step * x, low, high)
        parts[np.abs(parts) <= REGULARISATION * np.abs(known)] = 0  # what rounding leaves of it
        parts = np.where(x <= program.lower, low, np.where(x >= program.upper, high, parts))
        u = self._fixed + np.bincount(self._entry, parts, self._fixed.size)
        growth = (np.abs(multipliers) - np.abs(program.multipliers)).max(initial=0)
        multipliers *= self._multiplier
        quality = REGULARISATION * growth, self.solver.is_solved
        return u.reshape(self._shape), multipliers, multipliers - self._held, *quality


def _pull(cost: Any) -> Array | float:
    return 0.0 if cost.pull is None else cost.pull
