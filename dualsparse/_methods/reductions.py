"""What stands in for the PDE in a reduced problem."""

import math
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from dualsparse._convex.models import Model, Sparse
from dualsparse._convex.stages import Stage, Stages
from dualsparse._linear.state_basis import FIRST_POLES
from dualsparse._methods.base import Task
from dualsparse._methods.subspace import grow, row_error
from dualsparse._parallel import Array, Indices, Mask, global_max, global_sum

_MOST_WORK = 2000**3  # for one factorization of the small problem, which then takes about a second
_MOST_NODES = 200  # of a free field; with more, Newton's method on the full problem is quicker
_CROWDED = 50  # candidates squared over unknowns, from which on a sparse factorization is cheaper
# Of a state by its poles: the most that lets corrections converge, and the least that solves show.
_LARGEST_MISS, _LEAST_MISS = 1e-3, 1e-9
_MOST_POLES = 32  # twice what strong flow has needed
_REFINEMENT = 30  # the factor by which a miss must fall if it has made the method slow
_STEP_ACCURACY = 1e-5  # of the state that a step makes, until the next correction
_LEAST_MODE = 0.1  # beside the step's own L² cost; a lesser one changes its curvature by 1%


class Reduction(Protocol):
    """`rows` are functionals of the state, with a column for each of this rank's unknowns."""

    blocks: int  # the controls are this many blocks of sites
    level: int  # raised by `refine`
    is_whole: bool  # whether all rows and sites cost no more than a few

    def model(self, rows: sparse.csr_array, listed: Mask) -> tuple[Any, Any]:
        """On rank 0: as `Stages.model`, for the moments M u of these sites; and the rows for it."""

    def changes(self, moments: Array, rows: sparse.csr_array, nu: Array) -> tuple[Array, Array]:
        """In the state and in p on the controls, for these in M u and in the rows' multipliers."""

    def likely_rows(self, listed: Mask) -> Indices:
        """Unknowns at which a limit may well bind once these sites act, if their rows are cheap."""

    def refine(self, u: Array, y: Array, is_slow: bool) -> None:
        """Become more accurate if it misses this true state, or if the method `is_slow`."""


class ByStates:
    """For few controls: a basis that holds their states. Rows and steps then cost no solve."""

    def __init__(self, task: Task) -> None:
        self._task, self.is_whole, self.blocks = task, False, len(task.system.operators.A.blocks)
        self.level = min(FIRST_POLES, self.blocks) if task.solvers.store.has_poles else 1

    def model(self, rows: sparse.csr_array, listed: Mask) -> tuple[Any, Any]:
        stages, on_states = self._task.solvers.store.states(self.level).stages(rows, listed)
        return Stages(stages).model, on_states

    def changes(self, moments: Array, rows: sparse.csr_array, nu: Array) -> tuple[Array, Array]:
        return self._task.solvers.store.states(self.level).changes(moments, nu @ rows)

    def likely_rows(self, listed: Mask) -> Indices:
        return self._task.solvers.store.states(self.level).peaks(listed)

    def refine(self, u: Array, y: Array, is_slow: bool) -> None:
        change = y - self._task.uncontrolled.y
        self.add_poles(u, change, min(_LARGEST_MISS, self.miss(u, change) / _REFINEMENT**is_slow))

    def add_poles(self, u: Array, change: Array, aim: float = 0.0) -> None:
        """Until the `miss` is this small, if there is room."""
        aim = max(aim, _LEAST_MISS)
        while self.miss(u, change) > aim and self.level < _MOST_POLES and self.fits(more=1):
            self.level += 1

    def miss(self, u: Array, change: Array) -> float:
        """By what share it misses the true change that this control makes in the state."""
        store, ops = self._task.solvers.store, self._task.system.operators
        if store.has_exact_states:
            return 0.0
        error = store.states(self.level).changes(ops.M.W * u, 0 * change)[0] - change
        return global_max(ops.comm, np.abs(error)) / (global_max(ops.comm, np.abs(change)) or 1.0)

    def fits(self, more: int = 0) -> bool:
        """Whether the controls are few enough, with this many more poles."""
        level = self.level + more
        sizes, in_time = self._task.solvers.sizes, self._task.solvers.store.has_poles
        sites, unknowns = sizes.controls / self.blocks, sizes.unknowns / self.blocks**in_time
        width = sites + in_time * min(level * sites, unknowns)
        return (
            8 * level * sites * unknowns <= sizes.budget
            and self.blocks * width**3 <= _MOST_WORK
            and (sites <= _MOST_NODES or not self._task.system.operators.E.is_field)
        )


class ByResponses(ByStates):
    """For many problems on the same controls: the state in each step for a pulse in each step."""

    def model(self, rows: sparse.csr_array, listed: Mask) -> tuple[Any, Any]:
        stages, on_states = self._task.solvers.store.states(self.level).stages(rows, listed)
        if len(stages) <= 1:
            return Stages(stages).model, on_states
        if "_condensed" not in vars(self):
            self._condensed = Stages(stages).condensed()
        return self._condensed[0].model, on_states @ self._condensed[1]


class ByAdjoints:
    """For many controls apart from what is observed: the subspace method's modes, and one adjoint
    for each row. Every step takes a state solve, which shows the next mode."""

    blocks, level, is_whole = 1, 0, False

    def __init__(self, task: Task) -> None:
        self._task, self._store = task, task.solvers.store

    def model(self, rows: sparse.csr_array, listed: Mask) -> tuple[Any, Any]:
        basis = self._store.basis
        basis.require(3 * row_error(self._task))
        own = [row[listed] for row in (*basis.P, *self._store.adjoints(rows))]
        if not (parts := basis.comm.gather(np.reshape(own, (len(own), listed.sum())))):
            return None, None
        G, on_states = np.split(np.hstack(parts), [basis.size])
        return Stages([Stage(None, sparse.eye_array(G.shape[1], format="csr"), G)]).model, on_states

    def changes(self, moments: Array, rows: sparse.csr_array, nu: Array) -> tuple[Array, Array]:
        task, ops, basis = self._task, self._task.system.operators, self._store.basis
        dy = task.solvers.state.solve(ops.E.extend(moments), _STEP_ACCURACY / task.solvers.safety)
        load = ops.Mo @ dy
        seen, moved = global_sum(ops.comm, dy @ load, moments @ (moments / ops.M.W))
        if seen > 0:
            share = _LEAST_MODE * math.sqrt(task.system.cost.alpha * moved / seen)
            grow(basis, dy, row_error(task), ops.M.W, max(share, _STEP_ACCURACY))
        dp = -basis.coordinates(load) @ basis.P
        for weight, adjoint in zip(nu, self._store.adjoints(rows), strict=True):
            dp -= weight * adjoint
        return dy, dp

    def likely_rows(self, listed: Mask) -> Indices:
        return np.zeros(0, dtype=np.intp)

    def refine(self, u: Array, y: Array, is_slow: bool) -> None:
        """It does so in every step."""


class ByEquation:
    """For candidates that crowd a plane mesh: the sparse equation is smaller than any basis."""

    blocks, level, is_whole = 1, 0, True

    def __init__(self, task: Task) -> None:
        self._task, self._ops = task, task.system.operators

    def model(self, rows: sparse.csr_array, listed: Mask) -> tuple[Any, Any]:
        ops = self._ops
        with ops.A.assembled() as (A, _), ops.E.assembled() as E, ops.Mo.assembled() as Mo:
            parts = [
                sparse.csr_array(x.getValuesCSR()[::-1], (x.local_size[0], x.size[1]))
                for x in (A, E, Mo)
            ]
        if not (by_rank := ops.comm.gather([parts[0], parts[1][listed], parts[2], rows.T])):
            return None, None
        A, E, Mo, columns = (sparse.vstack(x, format="csr") for x in zip(*by_rank, strict=True))

        def linear(spread: Any, on_states: Any, on_controls: Any) -> Model:
            return Sparse(A, E.T @ spread, Mo, on_states, on_controls)

        return linear, columns.T

    def changes(self, moments: Array, rows: sparse.csr_array, nu: Array) -> tuple[Array, Array]:
        ops, solvers = self._ops, self._task.solvers
        dy = solvers.state.solve(ops.E.extend(moments))
        return dy, -ops.E.restrict(solvers.adjoint.solve(ops.Mo @ dy + nu @ rows))

    def likely_rows(self, listed: Mask) -> Indices:
        return np.zeros(0, dtype=np.intp)

    def refine(self, u: Array, y: Array, is_slow: bool) -> None:
        """It is exact."""

    def fits(self) -> bool:
        ops, sizes = self._ops, self._task.solvers.sizes
        is_plane = ops.A.dimension == 2 and not self._task.system.cost.is_shared
        is_crowded = sizes.controls**2 > _CROWDED * sizes.unknowns
        return is_plane and is_crowded and ops.Mo.is_sparse and not ops.E.is_field
