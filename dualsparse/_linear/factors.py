"""A factorization of A plus a shift, which is kept for as long as it preconditions."""

import numpy as np

from dualsparse._discrete.shifts import Shift, lumped
from dualsparse._linear.direct import FactorPlan
from dualsparse._linear.shifted import ShiftedSolver
from dualsparse._parallel import global_max
from dualsparse._petsc.matrix import Matrix

_LIKE_A_CYCLE = 0.5  # the share of an error that multigrid leaves on a hard operator


class Factors(ShiftedSolver):
    def __init__(self, subject: str, A: Matrix, symmetric: bool, plan: FactorPlan) -> None:
        super().__init__(subject, A, symmetric, {"ksp_type": "preonly"} | plan.options, {})
        self._served: Shift | None = None

    def shift(self, values: Shift | None) -> None:
        self._served = values
        super().shift(values)

    def approach(self, values: Shift | None) -> None:
        """Make `precondition` approximate (A + values)⁻¹.

        Old factors F leave F⁻¹ × (the change of the shift) of an error. Where F⁻¹ is positive, as
        for diffusion, one solve bounds this. Elsewhere, as for waves, they are not kept.
        """
        if values is self._served:
            return
        self._served, zero = values, np.zeros(self._matrix.getLocalSize()[0])
        new, old = (zero if each is None else lumped(each) for each in (values, self._shift))
        left, comm = self.precondition(np.abs(new - old)), self.ksp.comm.tompi4py()
        if not global_max(comm, -left) <= global_max(comm, left) <= _LIKE_A_CYCLE:
            self.shift(values)
