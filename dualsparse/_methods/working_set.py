"""The working-set method: reduced problems, corrected by the true state and adjoint.

A step solves the reduced problem, and adds the constraints and the sites that its answer asks for.
Once there are none, a state and an adjoint solve show what the reduction has missed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualsparse._convex.interior_point import ROUGH, SETTLED
from dualsparse._discrete.constraints import Box
from dualsparse._discrete.state import ACCURACY
from dualsparse._discrete.system import Point
from dualsparse._methods.base import Task, recalled
from dualsparse._methods.feasibility import certified_residual, inner_box, true_state, violation
from dualsparse._methods.infeasibility import refuse_if_proven
from dualsparse._methods.margin import Margin
from dualsparse._methods.reduced_problem import Estimate, ReducedProblem
from dualsparse._methods.reductions import Reduction
from dualsparse._parallel import Array
from dualsparse._records.memory import Memory, Notes, attributes
from dualsparse._records.result import Start

_CONTRACTION = 0.1  # a correction that leaves more of the error asks for a better reduction
_MOST_ELASTIC = 1e-8  # of a limit's range; it takes a thousand times the usual multiplier
_REMEMBERED = "residual", "_error", "_is_corrected"
_SIDES = "upper", "lower"


class WorkingSet:
    name = "working set"
    patience = 10

    def __init__(self, task: Task, start: Start | None, kind: Callable[[Task], Reduction]) -> None:
        system, cost, self._task = task.system, task.system.cost, task
        self._reduced = ReducedProblem(task, kind(task))
        self._margin = Margin(task.tol, may_widen=task.final_alpha is None)
        point = task.uncontrolled if start is None else start.point
        u = np.clip(0.0 if start is None else start.control, cost.lower, cost.upper)
        y = point.y if start is None else start.state
        nu = system.constraints.box.admissible(point.nu)
        self._at, self._p = Estimate(u, nu, y, system.operators.E.restrict(point.p)), point.p
        self.residual, self._error, self._is_corrected, self._has_begun = 1.0, np.inf, False, False
        self._solves = -task.solvers.store.solves
        if notes := recalled(start, self.name):
            notes.restore(self, _REMEMBERED)
            notes.restore(self._margin, Margin.REMEMBERED)
            notes.restore(self._reduced.reduction, ["level"])
            self._reduced.working[:, : y.size] = [notes.states[side] for side in _SIDES]
            self._reduced.listed[:] = notes.controls["listed"][: self._reduced.listed.size]

    @property
    def memory(self) -> Memory:
        reduced, values = self._reduced, attributes(self._margin, Margin.REMEMBERED)
        values |= attributes(self, _REMEMBERED) | attributes(reduced.reduction, ["level"])
        sides = dict(zip(_SIDES, 1.0 * reduced.working[:, : self.state.size], strict=True))
        listed = np.tile(1.0 * reduced.listed, reduced.reduction.blocks)
        return {self.name: Notes(values, sides, {"listed": listed})}

    @property
    def rows(self) -> int:
        """How many limits of the state are in the working set."""
        return self._task.system.operators.comm.allreduce(
            int(self._reduced.working[:, : self.state.size].sum())
        )

    def step(self) -> None:
        task, reduced = self._task, self._reduced
        box = inner_box(task, self._margin.share, self.state, self.control)
        if not self._has_begun:
            self._correct(self._at, box)
        old, self._has_begun = self._at, True
        # Until the first correction, a rough answer shows what the sets lack.
        is_fine = self._error < np.inf or reduced.reduction.is_whole
        new = reduced.solve(old, box, SETTLED if is_fine else ROUGH)
        has_new_sites = reduced.add_sites(new)
        if new.elastic_slack > _MOST_ELASTIC:
            if has_new_sites:  # these may be what the limits need
                return
            new = self._without_elastic_slack(new, box)
        error = task.system.cost.M.norm(new.u - old.u) / task.norm(new.u)
        missed = violation(task, new.y, new.u)
        if (reduced.add_rows(new, box) and missed > task.tol) or has_new_sites:
            self._at, self._is_corrected = new, False
            self.residual = max(error, missed, 2 * task.tol)
            return
        # A step from a true state and adjoint is as long as their error was.
        is_measure = is_fine and new.is_optimal
        is_measure &= self._is_corrected or not task.system.cost.alpha
        self._correct(new, box)
        self._judge(error, is_measure)

    def _without_elastic_slack(self, new: Estimate, box: Box) -> Estimate:
        """The solver relaxes limits whose multipliers grow large. A second solve may undo that."""
        again = self._reduced.solve(new, box)
        if again.elastic_slack > new.elastic_slack / 2:
            refuse_if_proven(self._task, again.y, again.u, again.nu - new.nu, new.p - again.p)
            # The margin or the reduction is to blame, and the multipliers mean nothing.
            self._margin.share = 0.0
            self._correct(replace(new, nu=self._at.nu), box)
            self._reduced.reduction.refine(self.control, self.state, is_slow=True)
            return replace(self._at, is_optimal=False)
        return again

    def _correct(self, new: Estimate, box: Box) -> None:
        task, system = self._task, self._task.system
        y = true_state(task, new.y, new.u)
        task.solvers.poll()
        defect = system.adjoint_defect(y, self._p) - system.constraints.load(new.nu)
        floor = ACCURACY * task.solvers.sizes.root_mean_square(self._p) / task.solvers.safety
        self._p = self._p + task.solvers.adjoint.solve(defect, floor=task.tol * floor)
        self._at = replace(new, y=y, p=system.operators.E.restrict(self._p))
        self._solves, self._is_corrected = self._solves + 2, True
        self._reduced.add_rows(self._at, box)
        self._reduced.add_sites(self._at)

    def _judge(self, error: float, is_measure: bool) -> None:
        task, y, u = self._task, self.state, self.control
        if is_measure and not task.system.cost.alpha:
            error = certified_residual(task, self)
        if not is_measure:
            error = max(error, 2 * task.tol)
        self.residual, contraction = max(error, violation(task, y, u)), error / self._error
        if self.residual <= task.tol:
            if self._margin.widens(violation(task, y, u, of_equalities=False), contraction):
                self.residual = 2 * task.tol
        else:
            is_slow = is_measure and contraction > _CONTRACTION
            self._reduced.reduction.refine(u, y, is_slow)
            if is_slow:  # the margin is dear at a limit that the control hardly reaches
                self._margin.share = 0.0
                self._margin.attempts *= task.system.cost.alpha > 0
        self._error = max(self.residual, task.tol)

    @property
    def linear_iterations(self) -> int:
        return self._solves + self._task.solvers.store.solves

    @property
    def point(self) -> Point:
        at = self._at
        return Point(at.y, self._p, *self._task.system.cost.multipliers(at.p, at.u), nu=at.nu)

    @property
    def state(self) -> Array:
        return self._at.y

    @property
    def control(self) -> Array:
        return self._at.u
