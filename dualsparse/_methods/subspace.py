"""Newton's method in a growing subspace, for controls that lie apart from what is observed.

The iterate is a dual state ŷ with its adjoint p. Within the basis it is optimised without the PDE.
One state solve then gives e = y(u) − ŷ, which bounds the error and is the next basis vector.

The basis only ever corrects ŷ and p, and solves on their defects remove what it gets wrong. So all
solves can be rough. Errors here are in the units of the control's norm.
"""

import math
from dataclasses import replace

import numpy as np

from dualsparse._discrete.observation import support
from dualsparse._discrete.system import Point
from dualsparse._linear.basis import NEW, Basis
from dualsparse._linear.elliptic import BLOCK
from dualsparse._methods.base import Task, recalled
from dualsparse._methods.continuation import at_level, continuation_levels
from dualsparse._methods.dual_iterate import DualIterate
from dualsparse._methods.law_memory import memory_of_law, resumed_law
from dualsparse._methods.subspace_newton import effective_size, image, minimise
from dualsparse._parallel import Array, global_sum
from dualsparse._records.memory import Memory, Notes, attributes
from dualsparse._records.result import Start

# Allowed in a row of P, over √α. A cold start needs less: its error falls only as it gains rows.
_ROW_ERROR, _COLD_ROW_ERROR = 0.02, 0.25
_PROGRESS = 0.2  # what a new basis vector is expected to leave of the error
_SOLVE_ERROR = 0.2  # allowed in each part of a step, as a share of the error that is expected
_ROUGH_TOL = 0.1  # stands in for tol on the way down in α
_FEW_MODES = 50  # so few sensors are cheaper to take all at once
_FIRST_MODES = 4  # unless these are enough
# A block pays while all but this share of the rows have a gain of this many times α.
_WEAK_ROWS, _STRONG = 0.1, 100
_REMEMBERED = "_level", "_expected", "_caution", "_is_stuck", "_is_cold", "_grown"


def row_error(task: Task, is_cold: bool = False) -> float:
    share = _COLD_ROW_ERROR if is_cold else _ROW_ERROR
    return share * math.sqrt(task.final_alpha or task.system.cost.alpha)


def grow(
    basis: Basis, state: Array, error: float, weights: Array, least_share: float, products: int = 0
) -> int:
    """Add a state to the basis, and return how many rows it has gained. Its rows may change.

    A full basis keeps what acts most on the controls with these `weights`.
    """
    if basis.size == basis.capacity:
        basis.compress(weights)
    before = basis.size
    is_new = basis.add(state, error, least_share, products)
    if is_new and basis.size >= _FIRST_MODES and basis.rank <= _FEW_MODES:
        basis.complete(error)
    return basis.size - before


class Subspace:
    name = "subspace"
    patience = 30

    def __init__(self, task: Task, start: Start | None) -> None:
        self._task, self._ops, self._basis = task, task.system.operators, task.solvers.basis
        ops, basis = self._ops, self._basis
        self._is_cold, self._grown = start is None and task.final_alpha is None, 0
        self._solves, self._caution, self._is_stuck = 0, 1.0 if task.inexact else 1e-3, False

        point = task.uncontrolled if start is None else start.point
        u = np.zeros_like(ops.M.W) if start is None else start.control
        level, expected = (continuation_levels(task), 1.0) if start is None else (0, 0.0)
        if notes := recalled(start, self.name):
            notes.restore(self, _REMEMBERED)
            level, expected = self._level, self._expected
            p = at_level(task.system, level).keeping_control(point.p, u, task.system.cost.alpha)
            point = replace(point, p=p)
        basis.require(max(3 * row_error(task), row_error(task, self._is_cold)))
        self._dual = DualIterate(task.system, task.solvers, point)
        self._y, self._Mu = point.y if start is None else start.state, ops.M @ u
        self._norm = task.norm(u)
        self._begin(level, start.memory if start else {})
        if start is None:
            load = task.system.g - ops.Mo @ point.y
            self._grow(np.divide(load, ops.Mo.lumped, out=load, where=support(ops.Mo)))
        self._advance(expected)

    def step(self) -> None:
        has_grown, before, level = self._grow(self._misfit), self._error, self._level
        if level and before < 1:
            self._begin(level - 1, {})
        self._advance(before * (_PROGRESS if has_grown else 0.01))
        if not has_grown and level == self._level and self._error > before / 2:
            # Either the solves err by more than they say, or rounding has been reached.
            self._caution, self._is_stuck = max(self._caution / 3, 1e-3), True

    def _begin(self, level: int, memory: Memory) -> None:
        task, self._level = self._task, level
        self._cost = cost = at_level(task.system, level).cost
        self._tol = _ROUGH_TOL if level else task.tol
        # An error in u counts in e times √gain, and e counts over √α.
        share = math.sqrt(cost.alpha / (cost.alpha + task.scales.gain))
        self._law = resumed_law(cost.law(_SOLVE_ERROR * self._tol * share, task.least_norm), memory)
        self._response = self._law(self._dual.controlled_p)

    def _grow(self, state: Array) -> bool:
        if self._basis.size == self._basis.capacity:
            self._dual.settle()
        error = row_error(self._task, self._is_cold)
        weights = self._response.curvature.diagonal + 1e-3 * self._ops.M.W
        if self._level and self._basis.rank <= min(_FEW_MODES, self._basis.capacity):
            # At so small an α, the first few will not be enough.
            added = self._basis.complete(error)
        else:
            added = grow(self._basis, state, error, weights, NEW, self._products())
        self._solves, self._grown = self._solves + added, self._grown + added
        return added > 0

    def _products(self) -> int:
        """They fill a block, while even the weak rows show that many modes are still to come."""
        if self._grown < BLOCK:
            return 0
        gains = self._basis.gram(self._response.curvature.diagonal).diagonal()
        is_wide = np.quantile(gains, _WEAK_ROWS) > _STRONG * self._task.system.cost.alpha
        return BLOCK - 1 if self._ops.comm.bcast(is_wide) else 0

    def _advance(self, expected: float) -> None:
        """Optimise within the basis, and measure. `expected` is the relative error afterwards."""
        self._expected = expected
        alpha, aim = self._cost.alpha, max(expected, self._tol) * self._caution
        for _ in range(3):
            self._optimise(_SOLVE_ERROR * aim)
            allowed = _SOLVE_ERROR * min(aim, 1) * self._norm * alpha
            if self._dual.drift <= 2 * allowed:
                break
            self._dual.correct(allowed / 2)
            self._solves += 1
            self._response = self._law(self._dual.controlled_p)
        self._measure(_SOLVE_ERROR * aim)

    def _optimise(self, error: float) -> None:
        basis, ops, dual, alpha = self._basis, self._ops, self._dual, self._cost.alpha
        gradient = basis.coordinates(ops.Mo @ (self._y - dual.state(self._y)))
        gradient += image(basis, self._response.Mu - self._Mu)
        limit = error * self._norm * 2 * math.sqrt(alpha)
        c, p, self._response = minimise(
            basis, self._law, alpha, dual.controlled_p, self._response, gradient, limit
        )
        dual.move(c, p)
        self._norm = self._task.norm(self.control)

    def _measure(self, error: float) -> None:
        task, ops, response, alpha = self._task, self._ops, self._response, self._cost.alpha
        root = 2 * math.sqrt(alpha)
        self._Mu, defect = response.Mu, task.system.state_defect(self._y, response.Mu)
        self._y = self._y + task.solvers.rough.state(defect, error * self._norm * root)
        self._solves += 1

        self._misfit = e = self._y - self._dual.state(self._y)
        squares = self._cost.optimality_squares(response.lam, response.m, response.u, response.Mu)
        load = ops.Mo @ e
        square, _, *defects = global_sum(ops.comm, e @ load, *squares)
        if self._is_stuck:
            within = self._basis.coordinates(load)
            size = effective_size(self._basis, response.curvature, alpha, within)
            square = self._basis.square_outside(e, within) + size**2
        bound = math.sqrt(abs(square)) / root + self._dual.drift / alpha + error * self._norm
        self._error = max(bound, math.sqrt(max(defects))) / self._norm

    @property
    def linear_iterations(self) -> int:
        return self._solves

    @property
    def residual(self) -> float:
        return max(self._error, 1.0) if self._level else self._error

    @property
    def memory(self) -> Memory:
        return {self.name: Notes(attributes(self, _REMEMBERED))} | memory_of_law(self._law)

    @property
    def point(self) -> Point:
        response = self._response
        p = self._task.system.keeping_control(self._dual.adjoint(), response.u, self._cost.alpha)
        return Point(self._dual.state(self._y), p, response.lam, response.m)

    @property
    def state(self) -> Array:
        return self._y

    @property
    def control(self) -> Array:
        return self._response.u
