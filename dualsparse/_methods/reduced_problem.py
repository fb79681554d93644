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

from dualsparse._convex.interior_point import SETTLED, InteriorPoint
from dualsparse._discrete.constraints import Box
from dualsparse._methods.base import Task
from dualsparse._methods.reductions import Reduction
from dualsparse._methods.small_problem import Controls, Limits, SmallProblem
from dualsparse._parallel import Array, Indices, all_or_none, global_sum, on_root

_FIRST_SITES = 300  # that join at once; so few cost less than another round would


@dataclass(frozen=True)
class Estimate:
    u: Array
    nu: Array
    y: Array  # of u
    p: Array  # on the controls, of y and ν
    elastic_slack: float = 0.0  # the most by which a limit was relaxed, as a share of its range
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
        rest, p = np.clip(0, cost.lower, cost.upper), cost.shifted(at.p)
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
        comm, (small, moved) = self._comm, self.gathered(at, box)
        solver: Any = None
        with all_or_none(comm):
            if small:
                solver = InteriorPoint(small.program, aim)
        while on_root(comm, lambda: solver.advance()):
            self._task.solvers.poll()
        return moved(*on_root(comm, lambda: small.solution(solver)))

    def gathered(self, at: Estimate, box: Box) -> tuple[Any, Callable[..., Estimate]]:
        """On rank 0, a `SmallProblem`; and on all, the way from its `solution` to an estimate."""
        task, comm, blocks = self._task, self._comm, self.reduction.blocks
        is_equality, (upper, lower) = box.lower == box.upper, self.working
        counted = (upper | lower & is_equality, lower & ~is_equality)
        side, index = np.nonzero(counted & np.isfinite([box.upper, box.lower]))
        signs, entries = 1.0 - 2 * side, np.flatnonzero(np.tile(self.listed, blocks))
        state, control, effort = self._functionals(index, signs)
        linear, on_states = self.reduction.model(state, self.listed)

        controls, ranges = self._controls(at)
        values = task.system.constraints.values(at.y, at.u)[index]
        slack = signs * (np.where(side, box.lower[index], box.upper[index]) - values)
        held = np.where(is_equality[index], at.nu[index], np.maximum(signs * at.nu[index], 0))
        limits = Limits(slack, 1.0 * is_equality[index], held, np.where(ranges, ranges, 1)[index])
        own = (
            np.array(controls)[:, entries],
            np.array(limits),
            control[:, entries],
            effort[:, entries],
        )
        sites, by_rank = comm.allgather(self.listed.sum()), comm.gather(own)
        # Each rank's controls go step by step, and so must those of all.
        order = np.argsort(np.hstack([np.arange(blocks).repeat(n) for n in sites]), kind="stable")
        small = None
        with all_or_none(comm):
            if by_rank:
                tables, rows, *terms = zip(*by_rank, strict=True)
                control, effort = (sparse.hstack(x, format="csc")[:, order] for x in terms)
                whole = Controls(*np.hstack(tables)[:, order]), Limits(*np.hstack(rows))
                small = SmallProblem(task, linear, sum(sites), *whole, (on_states, control, effort))

        def moved(levels: Array, multipliers: Array, change: Array, *quality: Any) -> Estimate:
            u, nu = at.u.copy(), np.zeros_like(at.nu)
            u[entries] = levels[np.argsort(order)][self._own(entries.size)]
            np.add.at(nu, index, signs * multipliers[self._own(index.size)])
            dy, dp = self.reduction.changes(controls.W * (u - at.u), state, change)
            return Estimate(u, nu, at.y + dy, at.p + dp, *quality)

        return small, moved

    def _controls(self, at: Estimate) -> tuple[Controls, Array]:
        """All of this rank's, and the ranges of the constraints if each site has an equal total."""
        task, cost, blocks, W = self._task, self._cost, self.reduction.blocks, self._cost.M.W
        total = max(global_sum(self._comm, W @ np.abs(at.u))[0], task.scales.total)
        each = total * blocks / task.solvers.sizes.controls
        unit = np.tile(each / W.reshape(blocks, W.size // blocks).sum(axis=0), blocks)
        unit = np.minimum(unit, np.maximum(-cost.lower, cost.upper))
        linear, absolute = task.system.constraints.prices(at.nu, W)
        prices = cost.shifted(at.p) - linear, absolute, *cost.groups()[1:]
        norm = total / math.sqrt(task.solvers.sizes.controlled)
        ranges = task.system.constraints.ranges(task.solvers.probe.reach * norm, unit)
        return Controls(at.u, cost.lower, cost.upper, W, unit, *prices), ranges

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
