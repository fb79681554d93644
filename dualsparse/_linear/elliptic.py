"""Solves with the PDE's operator, and multigrid cycles on that operator plus a diagonal."""

from petsc4py import PETSc

import numpy as np

from dualsparse._linear.levels import ShiftedLevels
from dualsparse._linear.multigrid import may_shift_in_place, multigrid_defaults
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._petsc.ksp import Solver
from dualsparse._petsc.matrix import Matrix
from dualsparse._petsc.options import Options, factorization_package
from dualsparse._profiling import event

ACCURACY = 1e-11  # relative, of states and adjoints
_ROUNDING = 1e-14

_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 1000}


class EllipticSolver:
    """One hierarchy serves A and every A + diag(shift): a new shift keeps the interpolation."""

    def __init__(
        self, subject: str, A: Matrix, symmetric: bool, factorize: bool, user: Options
    ) -> None:
        self._A, self._comm = A, A.petsc.comm.tompi4py()
        self._diagonal = A.diagonal()
        self._shift: Array | None = None
        self.iterations = 0  # that the last solve took to reach its `accuracy`
        self._shifted = A.petsc.copy()
        self._shifted.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._shifted.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if factorize:
            defaults = {"pc_type": "lu"} | factorization_package()
        else:
            defaults = multigrid_defaults(symmetric, user)
        self._solver = Solver(subject, _KRYLOV | defaults | user, self._shifted)
        self._loosest = self._solver.ksp.getTolerances()[0] if "ksp_rtol" in user else 1.0
        pc = self._solver.ksp.pc
        keeps_levels = pc.getType() == "gamg" and may_shift_in_place(user)
        self._levels = ShiftedLevels(pc) if keeps_levels else None

    @event("PDESolve")
    def solve(self, b: Array, accuracy: float = ACCURACY, floor: float = 0.0) -> Array:
        """A⁻¹ b, to a relative `accuracy`, or until the RMS of the error is below `floor`."""
        weights = 1 / np.abs(self._diagonal)
        if not (size := global_sum(self._comm, b @ (weights * b))[0]):
            return np.zeros_like(b)
        self.shift(None)
        ksp = self._solver.ksp
        iterates = ksp.getType() != "preonly"
        rtol = min(accuracy, self._loosest)
        # Only a preconditioned residual has the units of the error.
        has_floor = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED and self._loosest == 1
        atol = floor * np.sqrt(self._A.petsc.getSize()[0]) if has_floor else 0.0
        ksp.setTolerances(rtol=rtol, atol=atol)
        x = self._solver.solve(b)
        self.iterations = ksp.getIterationNumber()
        if atol and ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ATOL:
            if not self.iterations:
                return x
            accuracy = rtol = atol / np.sqrt(global_sum(self._comm, x @ x)[0])
        limit = 30 * np.sqrt(accuracy)
        while True:
            # A preconditioned residual, or `preonly`, can report success for a wrong answer.
            defect = b - self._A @ x
            residual = np.sqrt(global_sum(self._comm, defect @ (weights * defect))[0] / size)
            if residual <= limit:
                return x
            # But a small error leaves a residual that grows as 1/h², so iterate on if we can.
            rtol *= limit / residual / 2
            if not (iterates and rtol >= _ROUNDING):
                raise LinearSolveError(self._solver.subject, f"relative residual {residual:.1e}")
            ksp.setTolerances(rtol=rtol, atol=0.0)
            x = self._solver.solve(b, x)

    def shift(self, values: Array | None) -> None:
        """Make `cycle` approximate (A + diag(values))⁻¹."""
        if values is self._shift:
            return
        self._shift = values
        added = np.zeros_like(self._diagonal) if values is None else values
        if self._levels is not None:
            self._levels.shift(added)
            return
        diagonal = self._shifted.createVecLeft()
        diagonal.array[:] = self._diagonal + added
        self._shifted.setDiagonal(diagonal)
        diagonal.destroy()
        self._solver.set_up()

    def cycle(self, b: Array) -> Array:
        return self._solver.precondition(b)

    def destroy(self) -> None:
        if self._levels is not None:
            self._levels.destroy()
        self._solver.destroy()
        self._shifted.destroy()
