"""Solves with the PDE's operator, and multigrid cycles on that operator plus a diagonal."""

import math
from collections.abc import Iterator
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.shifts import Shift, times
from dualsparse._discrete.state import Loads, Structure
from dualsparse._linear.direct import Offer, best_offer, with_package
from dualsparse._linear.hierarchy import Level, attach_modes, galerkin_levels, transposed_levels
from dualsparse._linear.multigrid import configures_solver, multigrid_defaults
from dualsparse._linear.recycling import RecycledLevels
from dualsparse._linear.shifted import ShiftedSolver
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._petsc.matrix import Matrix
from dualsparse._petsc.options import Options, factorization_package
from dualsparse._profiling import event

ACCURACY = 1e-11  # relative, of states and adjoints
_ROUNDING = 1e-14
_FACTORED_RESIDUAL = 1e-8  # relative; a solve with factors that leaves more is refined
_BLOCK = 16  # loads at once; more gain little, and take as much memory as GMRES

_MOST_ITERATIONS = 1000
_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": _MOST_ITERATIONS}
_Reason = PETSc.KSP.ConvergedReason

# Multigrid is weak if a solve takes more iterations than a fixed number, plus some a digit.
_PATIENCE, _PATIENCE_PER_DIGIT = 4, 3
# In cycles: the least that a factorization costs, and the most that we pay again for each shift.
_LOWEST_PRICE, _PRICE_FOR_SHIFTS = 40, 400
_WORTHWHILE = 0.5  # the cost of a solve with the factors, over that with multigrid


class EllipticSolver:
    """One hierarchy serves A and every A + shift: a new shift keeps the interpolation.

    Unless the user has configured it, it turns to a factorization where that is cheaper: for solves
    once they have cost as much as factorizing would, and for cycles too if multigrid proves weak.
    Either happens only inside `solve`, so that a preconditioner never changes under its user.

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
        self._cycle_cost = sum(m.getInfo()["nz_used"] for m in matrices) / self._comm.size
        self._cycle_cost += sum(level.offer.solve for level in levels if level.offer)

        self._chooses = self._on_trial = not factorize and not configures_solver(user)
        self._tries_cg = self._chooses and symmetric
        if self._tries_cg:
            defaults["ksp_type"] = "cg"
        self._solver = ShiftedSolver(subject, A, symmetric, _KRYLOV | defaults, user, levels)
        self._loosest = self._solver.ksp.getTolerances()[0] if "ksp_rtol" in user else 1.0
        self._factors: ShiftedSolver | None = None
        self._factors_shift = False
        self._cycler = self._solver
        self._solves = self._cycles = 0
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
        if shift is None and self._chooses and self._has_paid_for_factors():
            self._factorize(for_shifts=False)
        if shift is None and self._factors is not None:
            try:
                return self._solve_with_factors(self._factors, b, size, accuracy)
            except LinearSolveError:  # they were made without pivoting
                self._drop_factors()
        self._cycler = self._solver
        self._solver.shift(shift)

        ksp = self._solver.ksp
        if self._on_trial:
            patience = _PATIENCE + round(_PATIENCE_PER_DIGIT * max(1, -math.log10(accuracy)))
            ksp.setTolerances(max_it=patience)
        try:
            x = self._iterate(b, size, accuracy, floor, shift)
        except LinearSolveError:
            if not self._changes_course(ksp):
                raise
            return self.solve(b, accuracy, floor, shift)
        self._solves, self._cycles = self._solves + 1, self._cycles + self.iterations + 1
        return x

    def solve_each(
        self, loads: Loads, numbers: range, accuracy: float = ACCURACY, shift: Shift | None = None
    ) -> Iterator[Array]:
        """In blocks if there are factors, or if so many loads pay for them."""
        while numbers:
            if shift is None and self._chooses and self._has_paid_for_factors(len(numbers)):
                self._factorize(for_shifts=False)
            factors = self._solver if self._is_direct else self._factors if shift is None else None
            count = 1 if factors is None else _BLOCK
            block, numbers = np.array([loads(i) for i in numbers[:count]]), numbers[count:]
            if factors is None:
                yield self.solve(block[0], accuracy, shift=shift)
                continue
            factors.shift(shift)
            with event("PDESolve"):
                solutions = factors.solve_block(block)
            for b, x in zip(block, solutions, strict=True):
                defect = b - self._A @ x - (0.0 if shift is None else times(shift, x))
                is_close = self._norm(defect) <= _FACTORED_RESIDUAL * self._norm(b)
                yield x if is_close else self.solve(b, accuracy, shift=shift)

    def shift(self, values: Shift | None, brief: bool = False) -> None:
        """Make `cycle` approximate (A + values)⁻¹.

        A `brief` shift serves only a cycle or two, and so is never factorized.
        """
        if self._factors is not None and self._factors_shift and not brief:
            self._cycler = self._factors
        else:
            self._cycler = self._solver
        self._cycler.shift(values)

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
        has_floor = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED and self._loosest == 1
        atol = floor * np.sqrt(self._A.petsc.getSize()[0]) if has_floor else 0.0
        ksp.setTolerances(rtol=rtol, atol=atol)
        x = self._solver.solve(b)
        self.iterations = ksp.getIterationNumber()
        if atol and ksp.getConvergedReason() == _Reason.CONVERGED_ATOL:
            if not self.iterations:
                return x
            accuracy = rtol = atol / np.sqrt(global_sum(self._comm, x @ x)[0])
        limit = 30 * np.sqrt(accuracy)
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
            ksp.setTolerances(rtol=rtol, atol=0.0)
            x = self._solver.solve(b, x)

    def _changes_course(self, ksp: PETSc.KSP) -> bool:
        """After a failed solve, whether there is something else to try."""
        if self._on_trial and ksp.getConvergedReason() == _Reason.DIVERGED_MAX_IT:
            self._on_trial = False
            ksp.setTolerances(max_it=_MOST_ITERATIONS)
            if self._offer and self._offer.price <= _PRICE_FOR_SHIFTS * self._cycle_cost:
                self._factorize(for_shifts=True)
            return True
        if self._tries_cg:  # the operator, or the cycle, may be indefinite
            self._tries_cg = False
            ksp.setType("gmres")
            ksp.setGMRESRestart(_KRYLOV["ksp_gmres_restart"])
            return True
        return False

    @cached_property
    def _offer(self) -> Offer | None:
        return best_offer(self._A.petsc, self._symmetric)

    def _has_paid_for_factors(self, ahead: int = 0) -> bool:
        """Rent or buy: however many solves follow, we pay at most twice the better way's cost.

        Those that are known to lie `ahead` count as paid.
        """
        each = self._cycles / max(self._solves, 1)
        if (cycles := self._cycles + ahead * each) < _LOWEST_PRICE or self._offer is None:
            return False
        is_cheaper = self._offer.solve <= _WORTHWHILE * each * self._cycle_cost
        return is_cheaper and cycles * self._cycle_cost >= self._offer.price

    def _factorize(self, for_shifts: bool) -> None:
        assert self._offer is not None
        options = {"ksp_type": "preonly"} | self._offer.options
        self._factors = ShiftedSolver(self._solver.subject, self._A, self._symmetric, options, {})
        self._factors_shift, self._chooses, self._on_trial = for_shifts, False, False
        self._solver.ksp.setTolerances(max_it=_MOST_ITERATIONS)

    def _solve_with_factors(
        self, factors: ShiftedSolver, b: Array, size: float, accuracy: float
    ) -> Array:
        self.shift(None)
        x, self.iterations = factors.solve(b), 1
        residual = self._norm(defect := b - self._A @ x) / size
        if residual > max(accuracy, _FACTORED_RESIDUAL):
            x += factors.solve(defect)
            residual = self._norm(b - self._A @ x) / size
        if not residual <= 30 * np.sqrt(accuracy):
            raise LinearSolveError(factors.subject, f"relative residual {residual:.1e}")
        return x

    def _drop_factors(self) -> None:
        if self._factors is not None:
            self._factors.destroy()
        self._factors = None

    def _norm(self, residual: Array) -> float:
        return math.sqrt(global_sum(self._comm, residual @ (self._weights * residual))[0])

    def destroy(self) -> None:
        self._drop_factors()
        self._solver.destroy()
