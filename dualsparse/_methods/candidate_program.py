"""A problem on candidates as a program on rank 0, for the search among their subsets."""

import numpy as np

from dualsparse._methods.base import Task
from dualsparse._methods.feasibility import true_state, violation
from dualsparse._methods.reduced_problem import Estimate, ReducedProblem
from dualsparse._methods.reductions import ByResponses, ByStates
from dualsparse._parallel import Array, Mask, on_root
from dualsparse._subsets.relaxation import SiteProgram

_DENSE = 1500  # controls, up to which a series is cheaper as one stage
_BROKEN = 1e-8  # of a limit's range; the search's solves are no more exact


class CandidateProgram:
    """Making it takes all the PDE solves. Call its methods on every rank."""

    def __init__(self, task: Task, forced: Mask) -> None:
        """`forced` marks, among all ranks' sites, those that their bounds keep on."""
        system, ops, cost = task.system, task.system.operators, task.system.cost
        self._task, self._forced, self._comm = task, forced, ops.comm
        reduction = (ByResponses if task.solvers.sizes.controls <= _DENSE else ByStates)(task)
        self.miss = self._add_all_poles(reduction)  # the relative error of its states
        self._reduced = ReducedProblem(task, reduction)
        self._reduced.listed[:] = True

        # With the adjoint from the basis too, an error of the states counts only times the misfit.
        u, basis = np.clip(0, cost.lower, cost.upper), task.solvers.store.states(reduction.level)
        idle = true_state(task, task.uncontrolled.y, 0 * u)
        dy, p = basis.changes(cost.M.W * u, ops.Mo @ idle - system.g)
        y, nu = idle + dy, np.zeros_like(system.constraints.box.lower)
        self._rest = Estimate(u, nu, y, p)
        self._at_rest = system.objective(y, u)
        self._gather()

    def adds_rows(self, x: Array) -> bool:
        """As in `ProgramSource`. Only rank 0 needs x."""
        task = self._task
        if not self._comm.allreduce(task.system.constraints.state_bounds.limited.sum()):
            return False
        levels, multipliers = on_root(
            self._comm, lambda: (self._small.controls(x), self._small.program.multipliers)
        )
        at = self._moved(levels, multipliers, multipliers)
        is_broken = violation(task, at.y, at.u) > _BROKEN
        if has_rows := is_broken and self._reduced.add_rows(at, task.system.constraints.box):
            self._gather()
        return has_rows

    def _gather(self) -> None:
        small, self._moved = self._reduced.gathered(self._rest, self._task.system.constraints.box)
        self._small, steps = small, self._reduced.reduction.blocks
        if small:
            parts = steps, self._forced, self._at_rest, small.objective_unit
            self.current = SiteProgram(small.program, small.entry, *parts)

    def _add_all_poles(self, reduction: ByStates) -> float:
        """No PDE solve will correct the basis later, so it must hold the state of any schedule."""
        solvers, ops = self._task.solvers, self._task.system.operators
        if not solvers.store.has_poles:
            return 0.0
        sites = ops.comm.allgather(ops.M.W.size // reduction.blocks)
        u = np.random.default_rng(0).random((reduction.blocks, sum(sites)))  # on any ranks alike
        u = np.hsplit(u, np.cumsum(sites))[ops.comm.rank].ravel()
        reduction.add_poles(u, change := solvers.state.solve(ops.E.extend(ops.M.W * u)))
        return reduction.miss(u, change)
