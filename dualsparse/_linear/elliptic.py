"""Solves with the PDE's operator, by the primary solver or by factors, whichever is cheaper."""

import math
from collections.abc import Iterator

import numpy as np

from dualsparse._discrete.shifts import Shift
from dualsparse._discrete.state import ACCURACY, Loads
from dualsparse._linear.direct import FactorPlan
from dualsparse._linear.factors import Factors
from dualsparse._linear.primary import PrimarySolver
from dualsparse._linear.residuals import allowed_residual
from dualsparse._linear.shifted import ShiftedSolver
from dualsparse._linear.work import IN_A_BLOCK
from dualsparse._parallel import Array
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._profiling import event

_FACTORED_RESIDUAL = 1e-8  # relative; a solve with factors that leaves more is refined
BLOCK = 16  # loads at once; more gain little, and take more memory
_LEAST_BLOCK = 4  # on multigrid, fewer loads are as quick one by one
_SPARE_CYCLES = 4  # for a block, beyond those at which it would gain nothing


class EllipticSolver:
    """Unless the user has configured it, it factorizes once its `WorkModel` finds that cheaper.

    It does so only inside a solve, so that a preconditioner never changes under its user.
    """

    def __init__(self, primary: PrimarySolver) -> None:
        self._primary = primary
        self._work, self._residuals = primary.work, primary.residuals
        self._factors: Factors | None = None
        self._preconditioner: ShiftedSolver = primary
        self._has_blocks = primary.is_default
        self.iterations = 0  # that the last solve took to reach its `accuracy`

    @property
    def name(self) -> str:
        """What `solve` uses now: "multigrid", "factorization", or the user's `pc_type`."""
        return self._primary.name if self._factors is None else "factorization"

    @event("PDESolve")
    def solve(
        self, b: Array, accuracy: float = ACCURACY, floor: float = 0.0, shift: Shift | None = None
    ) -> Array:
        """(A + shift)⁻¹ b, to a relative `accuracy` or an RMS error below `floor`."""
        if not (size := self._residuals.norm(b)):
            return np.zeros_like(b)
        if shift is None and (factors := self._factors_for(accuracy, floor, 1, 0)):
            try:
                return self._solve_with_factors(factors, b, size, accuracy)
            except LinearSolveError:  # they were made without pivoting
                self._drop_factors()
                self._work.give_up_factors()
        self._preconditioner = primary = self._primary
        try:
            x = primary.iterate(b, size, accuracy, floor, shift)
        except LinearSolveError:
            if primary.has_proved_weak:
                self._factorize(self._work.choose_for_shifts())
            elif primary.tries_cg:  # the operator, or the cycle, may be indefinite
                primary.switch_to_gmres()
            else:
                raise
            return self.solve(b, accuracy, floor, shift)
        self.iterations = primary.iterations
        if shift is None:
            self._work.note_cycles(self.iterations, 1, floor)
        return x

    def solve_each(
        self,
        loads: Loads,
        numbers: range,
        accuracy: float = ACCURACY,
        floor: float = 0.0,
        shift: Shift | None = None,
    ) -> Iterator[Array]:
        """In blocks. A `floor` is for the RMS error over a whole block."""
        for first in range(0, len(numbers), BLOCK):
            block = np.array([loads(i) for i in numbers[first : first + BLOCK]])
            solutions = self._solve_block(block, accuracy, floor, shift, len(numbers) - first)
            if solutions is None:
                yield from (self.solve(b, accuracy, floor, shift) for b in block)
            else:
                yield from solutions

    @event("PDESolve")
    def _solve_block(
        self, block: Array, accuracy: float, floor: float, shift: Shift | None, ahead: int
    ) -> Array | None:
        """None if the loads are better solved one by one."""
        count, primary = len(block), self._primary
        if count == 1:
            return None
        factors: ShiftedSolver | None = primary if primary.is_direct else None
        if factors is None and shift is None:
            factors = self._factors_for(accuracy, floor, count, ahead / count)
        if factors is not None:
            factors.shift(shift)
            solutions, limit = factors.solve_block(block), _FACTORED_RESIDUAL
        elif shift is None and self._has_blocks and count >= _LEAST_BLOCK:
            self.shift(None, brief=True)
            most = math.ceil(self._work.cycles(accuracy, 0.0, primary.test.rate) / IN_A_BLOCK)
            try:
                solutions = primary.blocks.solve(block, accuracy, floor, most + _SPARE_CYCLES)
            except LinearSolveError:
                self._has_blocks = False
                return None
            self._work.note_cycles(primary.blocks.iterations, count, floor)
            limit = allowed_residual(max(accuracy, primary.blocks.accuracy))
        else:
            return None
        return solutions if self._residuals.of_block(block, solutions, shift) <= limit else None

    def shift(self, values: Shift | None, brief: bool = False) -> None:
        """Make `cycle` approximate (A + values)⁻¹.

        A `brief` shift serves only a cycle or two, and so is never factorized.
        """
        if self._factors is not None and self._work.serves_shifts and not brief:
            self._preconditioner = self._factors
            self._factors.approach(values)
        else:
            self._preconditioner = self._primary
            self._primary.shift(values)

    def cycle(self, b: Array) -> Array:
        return self._preconditioner.precondition(b)

    def _factors_for(
        self, accuracy: float, floor: float, loads: int, ahead: float
    ) -> Factors | None:
        """If they are the cheaper way for so many loads, and for as many again `ahead` times."""
        if not self._primary.is_default or self._work.serves_shifts:
            return self._factors
        cycles = self._work.cycles(accuracy, floor, self._primary.test.rate)
        if plan := self._work.choose(cycles, loads, ahead):
            self._factorize(plan)
        return self._factors if self._work.takes_factors(cycles, loads) else None

    def _factorize(self, plan: FactorPlan) -> None:
        self._drop_factors()
        primary = self._primary
        self._factors = Factors(primary.subject, primary.A, primary.symmetric, plan)

    def _solve_with_factors(
        self, factors: Factors, b: Array, size: float, accuracy: float
    ) -> Array:
        residuals = self._residuals
        factors.shift(None)
        x, self.iterations = factors.solve(b), 1
        residual = residuals.norm(defect := residuals.of(b, x)) / size
        if residual > max(accuracy, _FACTORED_RESIDUAL):
            x += factors.solve(defect)
            residual = residuals.norm(residuals.of(b, x)) / size
        if not residual <= allowed_residual(accuracy):
            raise LinearSolveError(factors.subject, f"relative residual {residual:.1e}")
        return x

    def _drop_factors(self) -> None:
        if self._factors is not None:
            self._factors.destroy()
        self._factors, self._preconditioner = None, self._primary

    def destroy(self) -> None:
        self._drop_factors()
        self._primary.destroy()
