"""A reduced problem in the terms of the small solver, and its answer in ours. It is serial."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dualsparse._convex.interior_point import REGULARISATION, InteriorPoint
from dualsparse._convex.models import Model
from dualsparse._convex.program import Groups, Program
from dualsparse._methods.base import Task
from dualsparse._parallel import Array

_FAINTEST = 1e-6  # of a row's usual range; a lesser effect of the controls may be a solve's error


class Controls(NamedTuple):
    """Those of the listed sites, step by step."""

    u: Array
    lower: Array
    upper: Array
    W: Array
    unit: Array  # a usual size
    p: Array  # less the prices of the constraints on u
    effort_price: Array  # that they put on |u|
    scale: Array  # these two are as in `Cost.groups`
    price: Array


class Limits(NamedTuple):
    """The working set, with each turned into an upper limit."""

    slack: Array
    is_equality: Array
    multipliers: Array
    ranges: Array  # for controls of the usual size


class SmallProblem:
    """Its unknowns are *parts*: a control of either sign whose size has a price is a rise plus a
    fall, and one that cannot move has none."""

    def __init__(
        self,
        task: Task,
        linear: Callable[..., Model],
        sites: int,
        c: Controls,
        limits: Limits,
        terms: tuple[Any, Any, Any],
    ) -> None:
        """`terms` are the limits' rows for the state, the control and the effort."""
        cost, (on_states, control, effort), moves = task.system.cost, terms, c.lower < c.upper
        own_price = c.price * (not cost.is_shared)
        is_split = (c.lower < 0) & (c.upper > 0) & (own_price + effort.sum(axis=0) > 0)
        self.entry = entry = np.repeat(np.arange(c.u.size), moves + 1 * is_split)
        is_fall = np.diff(entry, prepend=-1) == 0
        low = np.where(is_split[entry] & ~is_fall, 0, c.lower[entry])
        high = np.where(is_fall, 0, c.upper[entry])
        sign, known, unit = np.where(low >= 0, 1, -1), np.clip(c.u[entry], low, high), c.unit[entry]
        self._fixed, self._parts, self._held = c.u * ~moves, (low, high, known, unit), limits[2]

        square = (c.W @ c.unit) ** 2 / task.solvers.sizes.controlled
        usual_cost = (cost.alpha + task.scales.gain) * square + c.price @ (c.scale * c.unit)
        self.objective_unit = objective_unit = usual_cost / max(entry.size, 1) or 1.0
        spread = sparse.csr_array((unit, (entry, np.arange(entry.size))), (c.u.size, entry.size))
        moments = sparse.diags_array(c.W / math.sqrt(objective_unit)) @ spread
        on_controls = control @ spread + effort @ spread.multiply(sign)

        def model(ranges: Array) -> Model:
            each = sparse.diags_array(1 / ranges)
            return linear(moments, math.sqrt(objective_unit) * each @ on_states, each @ on_controls)

        # Where the controls hardly reach, a limit needs a multiplier that is as much larger.
        probe = np.random.default_rng(0).uniform(0, 2, entry.size)
        reached = np.abs(model(limits.ranges).products(probe, 0 * limits.slack)[1])
        reached += abs(on_controls).sum(axis=1) / limits.ranges
        ranges = limits.ranges * reached.clip(_FAINTEST, 1)
        self._multiplier = objective_unit / ranges

        gradient = c.W[entry] * (cost.alpha * known - c.p[entry])
        gradient += sign * (c.W * c.effort_price + own_price)[entry]
        self.program = Program(
            model(ranges),
            cost.alpha * c.W[entry] * unit**2 / objective_unit,
            gradient * unit / objective_unit,
            (low - known) / unit,
            (high - known) / unit,
            limits.slack / ranges,
            limits.is_equality > 0,
            limits.multipliers / self._multiplier,
            self._groups(c._replace(price=(c.price - own_price) / objective_unit), max(sites, 1)),
        )

    def _groups(self, c: Controls, sites: int) -> Groups:
        """A site's schedule is a group. Each of its steps that cannot move is a member too."""
        entry, (_, _, known, unit), site = self.entry, self._parts, np.arange(c.u.size) % sites
        is_grouped = (c.price > 0) & np.isin(site, site[entry])
        free = np.flatnonzero(is_grouped[entry])
        fixed = np.flatnonzero(is_grouped & (c.lower == c.upper))
        members = np.r_[entry[free], fixed]
        grouped, group = np.unique(site[members], return_inverse=True)
        sizes = np.sqrt(np.bincount(group, (c.scale * c.unit)[members] ** 2))
        weights = c.scale[members] / sizes[group]
        values, scales = weights * np.r_[known[free], c.u[fixed]], weights[: free.size] * unit[free]
        return Groups(c.price[grouped] * sizes, group, values, free, scales)

    def controls(self, x: Array) -> Array:
        program, (low, high, known, unit) = self.program, self._parts
        parts = np.clip(known + unit * x, low, high)
        parts[np.abs(parts) <= REGULARISATION * np.abs(known)] = 0  # what rounding leaves of it
        parts = np.where(x <= program.lower, low, np.where(x >= program.upper, high, parts))
        return self._fixed + np.bincount(self.entry, parts, self._fixed.size)

    def solution(self, solver: InteriorPoint) -> tuple[Array, Array, Array, float, bool]:
        """The controls, the multipliers and their change, and the last two of an `Estimate`."""
        x, multipliers = solver.solution()
        growth = (np.abs(multipliers) - np.abs(self.program.multipliers)).max(initial=0)
        multipliers *= self._multiplier
        quality = REGULARISATION * growth, solver.is_solved
        return self.controls(x), multipliers, multipliers - self._held, *quality
