"""Why a linear solve failed, and what may cure it."""

from mpi4py import MPI
from petsc4py import PETSc

from dualsparse._errors import ConvergenceError

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
}
_Failed = PETSc.PC.FailedReason
_ZERO_PIVOT = (_Failed.FACTOR_STRUCT_ZEROPIVOT, _Failed.FACTOR_NUMERIC_ZEROPIVOT)
_MULTIGRID = 'petsc_options={"pc_type": "gamg"}'
_MORE_MEMORY = f"Use more memory or more machines, or {_MULTIGRID}, which needs far less."
_MORE_WORKSPACE = (
    "Raise mat_mumps_icntl_14, its margin in percent, and mat_mumps_icntl_23, its limit in MB, if "
    f"that is set; or use {_MULTIGRID}, which needs far less."
)
# By INFOG(1).
_MUMPS_CURES = {
    **dict.fromkeys((-5, -7, -13), _MORE_MEMORY),
    **dict.fromkeys((-8, -9, -11, -14, -15, -17, -20), _MORE_WORKSPACE),
    -19: f"Raise or remove mat_mumps_icntl_23, its limit in MB, or use {_MULTIGRID}.",
}


class LinearSolveError(ConvergenceError):
    """`cure` is given only where the cause is certain."""

    def __init__(self, subject: str, cause: str, cure: str = "") -> None:
        super().__init__(f"the linear solver for {subject} failed ({cause}). {cure}".rstrip())
        self.cure = cure

    def suggest(self, cure: str) -> None:
        """Add a likely cure, unless there is a certain one."""
        if not self.cure:
            self.cure, self.args = cure, (f"{self} {cure}",)


def diagnose(subject: str, ksp: PETSc.KSP) -> LinearSolveError:
    """The error for a KSP that has diverged. Call it on every rank."""
    pc = ksp.pc
    failed = ksp.comm.tompi4py().allreduce(pc.getFailedReason(), op=MPI.MAX)
    if failed and pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        factor = pc.getFactorMatrix()
        code = factor.getMumpsInfog(1)
        factor.destroy()
        if code in _MUMPS_CURES:
            cause = f"MUMPS ran out of memory, with INFOG(1) = {code}"
            return LinearSolveError(subject, cause, _MUMPS_CURES[code])
    if failed == _Failed.FACTOR_OUTMEMORY:
        return LinearSolveError(subject, "the factorization ran out of memory", _MORE_MEMORY)
    if failed in _ZERO_PIVOT:
        return LinearSolveError(subject, "the factorization met a zero pivot")
    reason = _REASONS[ksp.getConvergedReason()]
    return LinearSolveError(subject, f"{reason} after {ksp.getIterationNumber()} iterations")


def likely_cure(factorizes: bool, options_in_effect: list[str]) -> str:
    start = "Check"
    if options_in_effect:
        start = f"Check petsc_options ({', '.join(options_in_effect)}), and"
    if factorizes:
        return f"{start} that the operator is not singular, or nearly so."
    return (
        f"{start} that the operator is elliptic and, with strong convection, stabilised; "
        'petsc_options={"pc_type": "lu"} selects a factorization.'
    )
