"""The solver for A that the options ask for: by default, a Krylov method with our multigrid."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.shifts import Shift
from dualsparse._discrete.state import Structure
from dualsparse._linear.block_multigrid import BlockMultigrid
from dualsparse._linear.direct import with_package
from dualsparse._linear.hierarchy import Level, attach_modes, galerkin_levels, transposed_levels
from dualsparse._linear.multigrid import configures_solver, multigrid_defaults
from dualsparse._linear.recycling import RecycledLevels
from dualsparse._linear.residuals import Residuals, allowed_residual
from dualsparse._linear.shifted import ShiftedSolver
from dualsparse._linear.stopping import ErrorTest
from dualsparse._linear.work import WorkModel
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._petsc.matrix import Matrix
from dualsparse._petsc.options import Options, factorization_package

_ROUNDING = 1e-14
_RESTART = 60
_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": _RESTART, "ksp_max_it": 1000}
_Reason = PETSc.KSP.ConvergedReason


class PrimarySolver(ShiftedSolver):
    """One hierarchy serves A and every A + shift: a new shift keeps the interpolation.

    The solver adds itself to `siblings`, and takes its levels from one that solves with Aᵀ.
    """

    def __init__(
        self,
        subject: str,
        A: Matrix,
        symmetric: bool,
        factorize: bool,
        user: Options,
        siblings: list["PrimarySolver"] | None = None,
        structure: Structure = Structure(),  # noqa: B008  (it is frozen)
        recycled: RecycledLevels | None = None,
    ) -> None:
        siblings = [] if siblings is None else siblings
        self._comm, self.residuals = A.petsc.comm.tompi4py(), Residuals(A)
        self.name = user.get("pc_type", "factorization" if factorize else "multigrid")
        if factorize:
            user = with_package({"pc_type": "lu"} | user, factorization_package(), self._comm.size)
        defaults = {} if factorize else multigrid_defaults(symmetric, user)
        has_levels = (defaults | user)["pc_type"] == "mg"
        levels = _levels(A, symmetric, siblings, structure, recycled) if has_levels else []
        if structure.rigid_modes and not (has_levels or factorize):
            attach_modes(A.petsc, structure.rigid_modes())
        self._own_levels = list(levels)  # for their settings: PETSc takes the matrices
        self.work = WorkModel(A.petsc, symmetric, levels)
        self.test = ErrorTest(self.work.finds_weak)
        self.is_default = not factorize and not configures_solver(user)
        self.is_direct = factorize and user.get("ksp_type", "preonly") == "preonly"
        self.tries_cg = self.is_default and symmetric
        if self.tries_cg:
            defaults["ksp_type"] = "cg"
        super().__init__(subject, A, symmetric, _KRYLOV | defaults, user, levels)
        self._loosest = self.ksp.getTolerances()[0] if "ksp_rtol" in user else 1.0
        self.iterations = 0  # that the last solve took to reach its `accuracy`
        if has_levels and not symmetric:
            siblings.append(self)

    def iterate(
        self, b: Array, size: float, accuracy: float, floor: float, shift: Shift | None
    ) -> Array:
        """As `EllipticSolver.solve`, for a load whose norm is `size`."""
        self.shift(shift)
        ksp, rtol = self.ksp, min(accuracy, self._loosest)
        # Only a preconditioned residual has the units of the error.
        is_error = self.is_default or ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        has_floor = is_error and self._loosest == 1
        atol = floor * np.sqrt(self.A.petsc.getSize()[0]) if has_floor else 0.0
        self._set_tolerances(rtol, atol)
        x = self.solve(b)
        self.iterations = ksp.getIterationNumber()
        if atol and ksp.getConvergedReason() == _Reason.CONVERGED_ATOL:
            if not self.iterations:
                return x
            accuracy = rtol = atol / np.sqrt(global_sum(self._comm, x @ x)[0])
        limit = allowed_residual(accuracy)
        if self.is_default and limit >= 1:  # so rough a solve may leave any residual
            return x
        while not (residual := self.residuals.norm(self.residuals.of(b, x, shift)) / size) <= limit:
            # A small error leaves a residual that grows as 1/h², so iterate on if we can.
            rtol *= limit / residual / 2
            if ksp.getType() == "preonly" or not rtol >= _ROUNDING:
                raise LinearSolveError(self.subject, f"relative residual {residual:.1e}")
            self._set_tolerances(rtol, 0.0)
            x = self.solve(b, x)
        return x

    def _set_tolerances(self, rtol: float, atol: float) -> None:
        self.ksp.setTolerances(rtol=rtol, atol=atol)
        if self.is_default:
            self.test.prepare(self.ksp)

    @property
    def has_proved_weak(self) -> bool:
        """Whether the last solve was given up because factors would be cheaper."""
        return self.is_default and self.ksp.getConvergedReason() == _Reason.DIVERGED_NULL

    def switch_to_gmres(self) -> None:
        self.tries_cg = False
        self.ksp.setType("gmres")
        self.ksp.setGMRESRestart(_RESTART)

    @cached_property
    def blocks(self) -> BlockMultigrid:
        return BlockMultigrid(self.subject, self.ksp.pc, self.tries_cg)

    def levels_for_transpose(self, other: Matrix) -> list[Level]:
        """The coarse levels for `other` if it is Aᵀ, and else none. It removes the shift."""
        if other.petsc.getSize() != self.A.petsc.getSize():
            return []
        x, y = np.random.default_rng(self._comm.rank).standard_normal(
            (2, other.petsc.local_size[0])
        )
        terms = x * (self.A @ y), y * (other @ x)
        mismatch, scale = global_sum(self._comm, np.sum(terms[0] - terms[1]), np.abs(terms).sum())
        if abs(mismatch) > _ROUNDING * scale:
            return []
        self.shift(None)
        return transposed_levels(self.ksp.pc, self._own_levels)

    def destroy(self) -> None:
        if "blocks" in vars(self):
            vars(self).pop("blocks").destroy()
        self.test.destroy()
        super().destroy()


def _levels(
    A: Matrix,
    symmetric: bool,
    siblings: list[PrimarySolver],
    structure: Structure,
    recycled: RecycledLevels | None,
) -> list[Level]:
    for sibling in siblings:
        if levels := sibling.levels_for_transpose(A):
            return levels
    if recycled:
        return recycled.levels(A, symmetric)
    return galerkin_levels(A.petsc, symmetric, structure)
