"""The solver for each assembled matrix."""

from dualsparse._discrete.state import SteadyOperator
from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._linear.primary import PrimarySolver
from dualsparse._linear.recycling import RecycledLevels
from dualsparse._petsc.matrix import Matrix
from dualsparse._petsc.options import Options


class MatrixSolvers:
    """It keeps them, as sweeps, load cases and linearizations ask for one matrix again."""

    def __init__(self, factorizes: bool, user: Options) -> None:
        self._factorizes, self._user = factorizes, user
        self._known: dict[Matrix, EllipticSolver] = {}
        self._siblings: dict[Matrix, list[PrimarySolver]] = {}
        self._recycled: dict[int, RecycledLevels] = {}

    def of_jacobian(self, block: SteadyOperator) -> EllipticSolver:
        """It takes what it can of the last one's levels. An equation's have one `structure`."""
        recycled = self._recycled.setdefault(id(block.structure), RecycledLevels(block.structure))
        return self(block, False, recycled)

    def __call__(
        self, block: SteadyOperator, transposed: bool, recycled: RecycledLevels | None = None
    ) -> EllipticSolver:
        A = block.transpose if transposed else block.matrix
        if A not in self._known:
            # No multigrid suits every mixed operator.
            is_mixed = block.structure.is_mixed and "pc_type" not in self._user
            subject = "the adjoint" if transposed and not block.symmetric else "the state"
            siblings = self._siblings.setdefault(block.matrix, [])
            settings = self._factorizes or is_mixed, self._user, siblings, block.structure
            primary = PrimarySolver(subject, A, block.symmetric, *settings, recycled)
            self._known[A] = EllipticSolver(primary)
        return self._known[A]

    def discard(self, block: SteadyOperator) -> None:
        """Destroy its solvers, and the block."""
        self._siblings.pop(block.matrix, None)
        for A in (block.matrix, block.transpose):
            if A in self._known:
                self._known.pop(A).destroy()
        block.destroy()

    def destroy(self) -> None:
        """The solvers belong to those who have asked for them."""
        while self._recycled:
            self._recycled.popitem()[1].destroy()
