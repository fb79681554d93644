"""PETSc solvers for A plus a shift that can change."""

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.shifts import MatrixShift, Shift, lumped
from dualsparse._linear.hierarchy import Level, coarse_options, damping_options, install
from dualsparse._linear.levels import ShiftedLevels
from dualsparse._linear.multigrid import may_shift_in_place
from dualsparse._petsc.ksp import Solver
from dualsparse._petsc.matrix import Matrix
from dualsparse._petsc.options import Options

_SAME, _SUBSET = PETSc.Mat.Structure.SAME, PETSc.Mat.Structure.SUBSET


class ShiftedSolver(Solver):
    """It works on a copy of A. It takes over the `levels`, which are for the `pc_type` "mg"."""

    def __init__(
        self,
        subject: str,
        A: Matrix,
        symmetric: bool,
        defaults: Options,
        user: Options,
        levels: list[Level] | None = None,
    ) -> None:
        self.A, self._matrix, self._new_levels = A, A.petsc.copy(), levels or []
        self.symmetric = symmetric
        self._shift: Shift | None = None
        self._is_scalar = A.petsc.getBlockSize() == 1
        self._levels: ShiftedLevels | None = None
        if (modes := A.petsc.getNearNullSpace()).handle:
            self._matrix.setNearNullSpace(modes)
        modes.destroy()
        options = defaults | user
        is_multigrid = options["pc_type"] in ("mg", "gamg")
        self._shifts_in_place = is_multigrid and may_shift_in_place(user)
        # Not for a factorization: PETSc's orderings would trust that the pattern is symmetric too,
        # and never return where rounding has left an entry on only one side.
        if symmetric and options["pc_type"] in ("gamg", "hypre", "icc"):
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if levels:
            options |= {"pc_mg_levels": len(levels) + 1} | coarse_options(levels)
            if not any(name.endswith("sor_omega") for name in user):
                options |= damping_options(levels)
            if not self._shifts_in_place:
                options["pc_mg_galerkin"] = "both"
        super().__init__(subject, options, self._matrix)

    def set_up(self) -> None:
        install(self._new_levels, self.ksp.pc)
        self._release_levels()
        super().set_up()

    def shift(self, values: Shift | None) -> None:
        if values is self._shift:
            return
        is_diagonal = not any(isinstance(each, MatrixShift) for each in (values, self._shift))
        self._shift = values
        added = np.zeros(self._matrix.getLocalSize()[0]) if values is None else values
        if self._shifts_in_place:
            self._levels = self._levels or ShiftedLevels(self.ksp.pc, self._is_scalar)
            self._levels.shift(lumped(added))
            if is_diagonal:
                return
        self.A.petsc.copy(self._matrix, _SAME)
        if isinstance(added, MatrixShift):
            self._matrix.axpy(added.factor, added.matrix.petsc, _SUBSET)
        diagonal = self._matrix.getDiagonal()
        diagonal.array[:] += added.rest if isinstance(added, MatrixShift) else added
        self._matrix.setDiagonal(diagonal)
        diagonal.destroy()
        if not self._shifts_in_place:
            self.set_up()

    def _release_levels(self) -> None:
        while self._new_levels:
            self._new_levels.pop().destroy()

    def destroy(self) -> None:
        self._release_levels()
        if self._levels is not None:
            self._levels.destroy()
        super().destroy()
        self._matrix.destroy()
