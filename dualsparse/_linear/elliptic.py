"""Solves with the PDE's operator, and multigrid cycles on that operator plus a diagonal."""

import math
from collections.abc import Iterator
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.shifts import Shift, times
from dualsparse._discrete.state import Loads, Structure
from dualsparse._linear.block_multigrid import BlockMultigrid
from dualsparse._linear.direct import Offer, with_package
from dualsparse._linear.factors import Factors
from dualsparse._linear.hierarchy import Level, attach_modes, galerkin_levels, transposed_levels
from dualsparse._linear.ledger import IN_A_BLOCK, Ledger
from dualsparse._linear.multigrid import configures_solver, multigrid_defaults
from dualsparse._linear.recycling import RecycledLevels
from dualsparse._linear.shifted import ShiftedSolver
from dualsparse._linear.stopping import ErrorTest
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._petsc.matrix import Matrix
from dualsparse._petsc.options import Options, factorization_package
from dualsparse._profiling import event

ACCURACY = 1e-11  # relative, of states and adjoints
_ROUNDING = 1e-14
_FACTORED_RESIDUAL = 1e-8  # relative; a solve with factors that leaves more is refined
BLOCK = 16  # loads at once; more gain little, and take more memory
_LEAST_BLOCK = 4  # on multigrid, fewer loads are as quick one by one
_SPARE_CYCLES = 4  # for a block, beyond those at which it would gain nothing

_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 1000}
_Reason = PETSc.KSP.ConvergedReason


def _allowed_residual(accuracy: float) -> float:
    """Relative. It only catches a wrong answer: a small error can leave a far larger residual."""
    return 30 * math.sqrt(accuracy)


class EllipticSolver:
    """One hierarchy serves A and every A + shift: a new shift keeps the interpolation.

    Unless the user has configured it, it turns to a factorization where its `Ledger` finds that
    cheaper. It does so only inside a solve, so that a preconditioner never changes under its user.

    The solver adds itself to `siblings`, and takes its levels from one that solves with Aᵀ.
    """

    def __init__(
        self,
        subject: str,
        A: Matrix,
        symmetric: bool,
        factorize: bool,
        user: Options,
        siblings: list["EllipticSolver"] | None = None,
        structure: Structure = Structure(),  # noqa: B008  (it is frozen)
        recycled: RecycledLevels | None = None,
    ) -> None:
        self._A, self._symmetric, self._comm = A, symmetric, A.petsc.comm.tompi4py()
        self._weights = 1 / np.abs(A.pivots())
        self.iterations = 0  # that the last solve took to reach its `accuracy`
        self._name = user.get("pc_type", "factorization" if factorize else "multigrid")
        if factorize:
            user = with_package({"pc_type": "lu"} | user, factorization_package(), self._comm.size)
        defaults = {} if factorize else multigrid_defaults(symmetric, user)

        has_levels = (defaults | user)["pc_type"] == "mg"
        levels = self._levels(siblings or [], structure, recycled) if has_levels else []
        if structure.rigid_modes and not (has_levels or factorize):
            attach_modes(A.petsc, structure.rigid_modes())
        self._own_levels = list(levels)  # for their settings: the solver takes the matrices
        matrices = (A.petsc, *(level.matrix for level in levels))
        cycle = sum(m.getInfo()["nz_used"] for m in matrices) / self._comm.size
        cycle += sum(level.offer.solve for level in levels if level.offer)
        self._ledger = Ledger(A.petsc, symmetric, cycle)
        self._test = ErrorTest(self._ledger.finds_weak)

        self._chooses = not factorize and not configures_solver(user)
        self._has_blocks = self._chooses
        self._tries_cg = self._chooses and symmetric
        if self._tries_cg:
            defaults["ksp_type"] = "cg"
        self._solver = ShiftedSolver(subject, A, symmetric, _KRYLOV | defaults, user, levels)
        self._loosest = self._solver.ksp.getTolerances()[0] if "ksp_rtol" in user else 1.0
        self._factors: Factors | None = None
        self._cycler = self._solver
        self._is_direct = factorize and user.get("ksp_type", "preonly") == "preonly"
        if siblings is not None and has_levels and not symmetric:
            siblings.append(self)

    @property
    def name(self) -> str:
        """What `solve` uses now: "multigrid", "factorization", or the user's `pc_type`."""
        return self._name if self._factors is None else "factorization"

    @event("PDESolve")
    def solve(
        self, b: Array, accuracy: float = ACCURACY, floor: float = 0.0, shift: Shift | None = None
    ) -> Array:
        """(A + shift)⁻¹ b, to a relative `accuracy` or an RMS error below `floor`."""
        if not (size := self._norm(b)):
            return np.zeros_like(b)
        if shift is None and (factors := self._factors_for(accuracy, floor, 1, 0)):
            try:
                return self._solve_with_factors(factors, b, size, accuracy)
            except LinearSolveError:  # they were made without pivoting
                self._drop_factors()
                self._ledger.give_up_factors()
        self._cycler = self._solver
        self._solver.shift(shift)
        try:
            x = self._iterate(b, size, accuracy, floor, shift)
        except LinearSolveError:
            if not self._changes_course(self._solver.ksp):
                raise
            return self.solve(b, accuracy, floor, shift)
        if shift is None:
            self._ledger.note_cycles(self.iterations, 1, floor)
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
        count, factors = len(block), self._solver if self._is_direct else None
        if count == 1:
            return None
        if factors is None and shift is None:
            factors = self._factors_for(accuracy, floor, count, ahead / count)
        if factors is not None:
            factors.shift(shift)
            solutions, limit = factors.solve_block(block), _FACTORED_RESIDUAL
        elif shift is None and self._has_blocks and count >= _LEAST_BLOCK:
            self.shift(None, brief=True)
            most = math.ceil(self._ledger.cycles(accuracy, 0.0, self._test.rate) / IN_A_BLOCK)
            try:
                solutions = self._blocks.solve(block, accuracy, floor, most + _SPARE_CYCLES)
            except LinearSolveError:
                self._has_blocks = False
                return None
            self._ledger.note_cycles(self._blocks.iterations, count, floor)
            limit = _allowed_residual(max(accuracy, self._blocks.accuracy))
        else:
            return None
        # One product checks them all.
        norms = np.sqrt(self._comm.allreduce(np.einsum("ij,ij,j->i", block, block, self._weights)))
        mix = np.divide(1 + np.arange(count) / count, norms, out=np.zeros(count), where=norms > 0)
        x = mix @ solutions
        defect = mix @ block - self._A @ x - (0.0 if shift is None else times(shift, x))
        return solutions if self._norm(defect) <= limit * math.sqrt(count) else None

    @cached_property
    def _blocks(self) -> BlockMultigrid:
        return BlockMultigrid(self._solver.subject, self._solver.ksp.pc, self._tries_cg)

    def shift(self, values: Shift | None, brief: bool = False) -> None:
        """Make `cycle` approximate (A + values)⁻¹.

        A `brief` shift serves only a cycle or two, and so is never factorized.
        """
        if self._factors is not None and self._ledger.serves_shifts and not brief:
            self._cycler = self._factors
            self._factors.approach(values)
        else:
            self._cycler = self._solver
            self._solver.shift(values)

    def cycle(self, b: Array) -> Array:
        return self._cycler.precondition(b)

    def levels_for_transpose(self, other: Matrix) -> list[Level]:
        """The coarse levels for `other` if it is Aᵀ, and else none. It removes the shift."""
        if other.petsc.getSize() != self._A.petsc.getSize():
            return []
        x, y = np.random.default_rng(self._comm.rank).standard_normal((2, self._weights.size))
        terms = x * (self._A @ y), y * (other @ x)
        mismatch, scale = global_sum(self._comm, np.sum(terms[0] - terms[1]), np.abs(terms).sum())
        if abs(mismatch) > _ROUNDING * scale:
            return []
        self.shift(None, brief=True)
        return transposed_levels(self._solver.ksp.pc, self._own_levels)

    def _levels(
        self,
        siblings: list["EllipticSolver"],
        structure: Structure,
        recycled: RecycledLevels | None,
    ) -> list[Level]:
        for sibling in siblings:
            if levels := sibling.levels_for_transpose(self._A):
                return levels
        if recycled:
            return recycled.levels(self._A, self._symmetric)
        return galerkin_levels(self._A.petsc, self._symmetric, structure)

    def _iterate(
        self, b: Array, size: float, accuracy: float, floor: float, shift: Shift | None
    ) -> Array:
        ksp = self._solver.ksp
        iterates = ksp.getType() != "preonly"
        rtol = min(accuracy, self._loosest)
        # Only a preconditioned residual has the units of the error.
        is_error = self._chooses or ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        has_floor = is_error and self._loosest == 1
        atol = floor * np.sqrt(self._A.petsc.getSize()[0]) if has_floor else 0.0
        self._aim(rtol, atol)
        x = self._solver.solve(b)
        self.iterations = ksp.getIterationNumber()
        if atol and ksp.getConvergedReason() == _Reason.CONVERGED_ATOL:
            if not self.iterations:
                return x
            accuracy = rtol = atol / np.sqrt(global_sum(self._comm, x @ x)[0])
        limit = _allowed_residual(accuracy)
        if self._chooses and limit >= 1:  # so rough a solve may leave any residual
            return x
        while True:
            # A preconditioned residual, or `preonly`, can report success for a wrong answer.
            image = self._A @ x if shift is None else self._A @ x + times(shift, x)
            residual = self._norm(b - image) / size
            if residual <= limit:
                return x
            # But a small error leaves a residual that grows as 1/h², so iterate on if we can.
            rtol *= limit / residual / 2
            if not (iterates and rtol >= _ROUNDING):
                raise LinearSolveError(self._solver.subject, f"relative residual {residual:.1e}")
            self._aim(rtol, 0.0)
            x = self._solver.solve(b, x)

    def _aim(self, rtol: float, atol: float) -> None:
        self._solver.ksp.setTolerances(rtol=rtol, atol=atol)
        if self._chooses:
            self._test.prepare(self._solver.ksp)

    def _changes_course(self, ksp: PETSc.KSP) -> bool:
        """After a failed solve, whether there is something else to try."""
        if self._chooses and ksp.getConvergedReason() == _Reason.DIVERGED_NULL:
            self._factorize(self._ledger.buy_for_shifts())
            return True
        if self._tries_cg:  # the operator, or the cycle, may be indefinite
            self._tries_cg = False
            ksp.setType("gmres")
            ksp.setGMRESRestart(_KRYLOV["ksp_gmres_restart"])
            return True
        return False

    def _factors_for(
        self, accuracy: float, floor: float, loads: int, ahead: float
    ) -> ShiftedSolver | None:
        """If they are the cheaper way for so many loads, and for as many again `ahead` times."""
        if not self._chooses or self._ledger.serves_shifts:
            return self._factors
        cycles = self._ledger.cycles(accuracy, floor, self._test.rate)
        if offer := self._ledger.buy(cycles, loads, ahead):
            self._factorize(offer)
        return self._factors if self._ledger.takes_factors(cycles, loads) else None

    def _factorize(self, offer: Offer) -> None:
        self._drop_factors()
        self._factors = Factors(self._solver.subject, self._A, self._symmetric, offer)

    def _solve_with_factors(
        self, factors: ShiftedSolver, b: Array, size: float, accuracy: float
    ) -> Array:
        factors.shift(None)
        x, self.iterations = factors.solve(b), 1
        residual = self._norm(defect := b - self._A @ x) / size
        if residual > max(accuracy, _FACTORED_RESIDUAL):
            x += factors.solve(defect)
            residual = self._norm(b - self._A @ x) / size
        if not residual <= _allowed_residual(accuracy):
            raise LinearSolveError(factors.subject, f"relative residual {residual:.1e}")
        return x

    def _drop_factors(self) -> None:
        if self._factors is not None:
            self._factors.destroy()
        self._factors, self._cycler = None, self._solver

    def _norm(self, residual: Array) -> float:
        return math.sqrt(global_sum(self._comm, residual @ (self._weights * residual))[0])

    def destroy(self) -> None:
        self._drop_factors()
        for part in (vars(self).pop("_blocks", None), self._test, self._solver):
            if part is not None:
                part.destroy()
