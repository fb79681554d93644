"""The Dirichlet conditions of each time step."""

import dataclasses
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.checks import check_conditions
from dualsparse._assembly.conditions import InterpolatedCondition, dirichlet_data, fixed_by
from dualsparse._assembly.fields import Shape, call, interpolated, is_callable
from dualsparse._assembly.forms import reusing_forms
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.series.clock import varies
from dualsparse._assembly.series.courses import course
from dualsparse._assembly.series.late_binding import refuse_late_binding
from dualsparse._assembly.series.steps import Steps
from dualsparse._assembly.state_space import StateSpace
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, require

type Bcs = Sequence[fem.DirichletBC]


class Conditions:
    """From one list of conditions for all steps, or from a list of them for each."""

    def __init__(self, space: StateSpace, bcs: Any, steps: Steps) -> None:
        self._space, self._steps = space, steps
        with all_or_none(space.comm):
            is_nested = isinstance(bcs, list | tuple) and bcs and isinstance(bcs[0], list | tuple)
            for each in bcs if is_nested else [[] if bcs is None else bcs]:
                check_conditions(space.V, each)
            self._lists = course(bcs, "bcs", steps) if is_nested else [bcs] * len(steps)
        if bcs and not is_nested:
            self._lists = _from_flat_list(space, bcs, steps)
        # A condition that was made for one step keeps the values that it was made with.
        used = [bc for each in self._lists for bc in each or ()]
        self._timed = [
            bc
            for bc, count in Counter(used).items()
            if count > 1 or len(steps) == 1
            if isinstance(bc, InterpolatedCondition)
            and varies(space, steps, bc.formula, "bcs", fixed_by(space, bc), bc.shape)
        ]
        self._cells = {
            bc: _cells_at(space, bc) for bc in self._timed if not is_callable(bc.formula)
        }

    def at(self, k: int) -> tuple[Mask, Array]:
        """Which owned nodes are fixed in this step, and the state's values there."""
        space, bcs = self._space, self._lists[k]
        with self._steps.at(k):
            fixed, values = dirichlet_data(space, bcs)
            for index, bc in enumerate(bcs or ()):
                if bc in self._timed:
                    own = fixed_by(space, bc)
                    for later in bcs[index + 1 :]:
                        own = np.setdiff1d(own, fixed_by(space, later))
                    values[own] = self._formula_at(bc, own)
        require(space.comm, np.isfinite(values).all(), "bcs contains NaN or infinity")
        return fixed, values

    def _formula_at(self, bc: InterpolatedCondition, where: Indices) -> Array:
        space, first = self._space, bc.first_component(self._space.V)
        if bc in self._cells:
            whole = _padded(bc.formula, first, space.shape)
            return interpolated(space, whole, "bcs", self._cells[bc])[where]
        with all_or_none(space.comm):
            values = call(bc.formula, space.coordinates[where].T.copy(), "bcs", bc.shape)
        if not bc.shape:
            return values
        return values[space.components[where] - first, np.arange(where.size)]

    def layouts(self, first: Layout) -> list[Layout]:
        """They differ in their Dirichlet values. A step that repeats those gets the same object."""
        layout, steps, found = first, self._steps, []
        with reusing_forms(self._space):
            for k, bcs in enumerate(self._lists):
                is_new = steps.clock is not None or bcs is not self._lists[k - 1]
                if k and bcs is not None and is_new:
                    layout = self._following(layout, k)
                found.append(layout)
        return found

    def _following(self, layout: Layout, k: int) -> Layout:
        fixed, lift = self.at(k)
        differs = not np.array_equal(fixed, layout.free.fixed)
        changes = not np.array_equal(lift, layout.lift)
        moved, changed = global_sum(self._space.comm, differs, changes)
        if moved:
            raise InputError(
                "bcs must fix the same nodes in every step, but fix others in "
                + self._steps.describe(k)
            )
        return dataclasses.replace(layout, lift=lift) if changed else layout


def _padded(formula: Any, first: int, shape: Shape) -> ufl.core.expr.Expr:
    """An expression for a part of the state, with zeros for the other components."""
    if formula.ufl_shape == shape:
        return formula
    own = [formula[i] for i in range(*formula.ufl_shape)] if formula.ufl_shape else [formula]
    return ufl.as_vector([0] * first + own + [0] * (shape[0] - first - len(own)))


def _cells_at(space: StateSpace, bc: fem.DirichletBC) -> Indices:
    """The owned cells that touch its nodes, on which an expression is evaluated."""
    is_fixed = np.isin(space.of_cells[space.cells], bc.dof_indices()[0])
    return space.cells[is_fixed.any(axis=1)]


def _from_flat_list(space: StateSpace, bcs: Bcs, steps: Steps) -> list[Bcs]:
    """Conditions on the very same nodes take turns, if there is one for each step.

    Otherwise the last would hold in all steps. That is allowed only where it overrides one other.
    """
    marks = space.comm.allgather([zlib.crc32(fixed_by(space, bc).tobytes()) for bc in bcs])
    groups: dict[tuple[int, ...], list[int]] = {}
    for index, mark in enumerate(zip(*marks, strict=True)):
        groups.setdefault(mark, []).append(index)
    turns: dict[int, int] = {}
    for group in groups.values():
        if len(group) == len(steps) > 1:
            with all_or_none(space.comm):
                refuse_late_binding([bcs[index] for index in group], "bcs", steps)
            turns |= {index: k for k, index in enumerate(group)}
        elif len(group) > 2:
            raise InputError(
                f"bcs has {len(group)} conditions on the same nodes, but there are {len(steps)} "
                "steps. Give one for all steps, or one for each; the first of the times is the "
                "start, and has none"
            )
    if not turns:
        return [bcs] * len(steps)
    return [[bc for i, bc in enumerate(bcs) if turns.get(i, k) == k] for k in range(len(steps))]
