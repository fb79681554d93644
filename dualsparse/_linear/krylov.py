"""A Krylov solver for a matrix that is given as a function and is already preconditioned."""

import math
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

from dualsparse._linear.poll import Poll
from dualsparse._memory import machine_memory, machine_sum
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._petsc.ksp import Solver
from dualsparse._petsc.options import Options

SUBJECT = "the coupled system"
_RESTART = 200
_POLL_EVERY = 5  # iterations, which cost about one PDE solve
_MOST_CYCLES = 6  # of a short restart, after which it counts as stalled
_MACHINE_SHARE = 0.4  # of the memory, for the vectors of a restart that has had to grow

_DEFAULTS = {
    "ksp_type": "gmres",
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",  # outlying eigenvalues spoil one pass
    "ksp_max_it": 2000,
    "pc_type": "none",
}
_ROUNDING = 1e-13
_Reason = PETSc.KSP.ConvergedReason


class _Task:
    """What PETSc calls back during one solve."""

    product: Callable[[Array], Array]
    tolerance: float
    reduction: float
    poll: Poll

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.product(x.array_r)

    def verdict(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        """The residual stands for the error, so it is measured against the solution.

        The first residual would not do: at small α, a few smooth modes make it far the larger.
        """
        if not math.isfinite(residual):
            return _Reason.DIVERGED_NANORINF
        if iteration % _POLL_EVERY == _POLL_EVERY - 1 and self.poll.is_due():
            return _Reason.DIVERGED_NULL
        if iteration == 0:
            self._first = self._size = residual
        if residual <= max(self.tolerance, _ROUNDING * self._first):
            return _Reason.CONVERGED_ATOL
        if residual <= self.reduction * self._size:
            solution = ksp.buildSolution()
            self._size = solution.norm()
            solution.destroy()
        return (
            _Reason.CONVERGED_RTOL if residual <= self.reduction * self._size else _Reason.ITERATING
        )


class KrylovSolver(Solver):
    def __init__(self, user: Options, comm: MPI.Comm, owned: int, poll: Poll):
        self._task = _Task()
        self._task.poll = poll
        self._matrix = PETSc.Mat().createPython(((owned, None),) * 2, self._task, comm=comm)
        super().__init__(SUBJECT, _DEFAULTS | user, self._matrix, prefix="coupled_")
        self.ksp.setConvergenceTest(self._task.verdict)

    def solve_with(
        self, product: Callable[[Array], Array], b: Array, tolerance: float, reduction: float
    ) -> Array:
        """Solve until the residual is below `tolerance`, or `reduction` times the solution."""
        self._task.product = product
        self._task.tolerance, self._task.reduction = tolerance, reduction
        try:
            x = self.solve(b)
        except LinearSolveError:
            self._task.poll()
            raise
        finally:
            del self._task.product  # a reference cycle through PETSc would never be collected
        if self.ksp.getConvergedReason() == _Reason.CONVERGED_ITS:
            raise LinearSolveError(self.subject, f"{self.ksp.getType()} ignored the tolerance")
        return x

    def destroy(self) -> None:
        super().destroy()
        self._matrix.destroy()


class KeptKrylov:
    """Keeps the latest solver. Its vectors are large, and fresh memory is slow to touch.

    It restarts early enough to stay within `spare_bytes`. If that stalls it, as on a wall that the
    preconditioner cannot match, it takes more, for as long as the machine has it.
    """

    def __init__(
        self, comm: MPI.Comm, user: Options, unknowns: float, spare_bytes: float, poll: Poll
    ) -> None:
        self._comm, self._user, self._poll = comm, user, poll
        self._restart = int(min(spare_bytes / (16 * unknowns), _RESTART))
        self._may_grow = self._restart < _RESTART and not user
        self._solver: KrylovSolver | None = None
        self._owned = -1

    def solve(
        self, product: Callable[[Array], Array], b: Array, *accuracy: float
    ) -> tuple[Array, float, int]:
        """As `KrylovSolver.solve_with`; also gives the last residual, and the iterations."""
        solver, wasted = self._of_size(b.size), 0
        while True:
            try:
                x = solver.solve_with(product, b, *accuracy)
            except LinearSolveError:
                if not self._may_grow or solver.ksp.getConvergedReason() != _Reason.DIVERGED_MAX_IT:
                    raise
                wasted += solver.ksp.getIterationNumber()
                self._grow(b.nbytes)
                solver = self._of_size(b.size)
            else:
                return x, solver.ksp.getResidualNorm(), wasted + solver.ksp.getIterationNumber()

    def _of_size(self, owned: int) -> KrylovSolver:
        if self._solver is None or global_sum(self._comm, owned != self._owned)[0]:
            self.destroy()
            options: Options = {"ksp_gmres_restart": self._restart}
            if self._may_grow:
                options["ksp_max_it"] = _MOST_CYCLES * self._restart
            self._solver = KrylovSolver(options | self._user, self._comm, owned, self._poll)
        self._owned = owned
        return self._solver

    def _grow(self, vector_bytes: int) -> None:
        fitting = _MACHINE_SHARE * machine_memory() / max(machine_sum(self._comm, vector_bytes), 1)
        most = self._comm.allreduce(int(min(fitting, _RESTART)), op=MPI.MIN)
        self._restart = max(self._restart, min(3 * self._restart, most))
        self._may_grow = self._restart < most
        self.destroy()

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None
