"""The set-up of one nonlinear equation. Its A is the Jacobian at the first guess."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import ufl

from dualsparse._assembly.free import Free
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.operator_matrix import accurate, transposed
from dualsparse._assembly.residual import Residual
from dualsparse._assembly.singularity import floating_variable
from dualsparse._assembly.steady import Physics, SteadySetUp
from dualsparse._discrete.equation import Equation
from dualsparse._discrete.shifts import Shift, times
from dualsparse._discrete.stacked import Stack
from dualsparse._discrete.state import SteadyOperator
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Mask, global_sum, require
from dualsparse._petsc.matrix import Matrix

FIRST_GUESS = "The first guess is the values of unknown; set them, as in T.x.array[:] = 300"


@dataclass(frozen=True, eq=False)
class FormBlock:
    """The residual form for one set of Dirichlet values, at one time."""

    residual: Residual
    first: SteadyOperator  # the Jacobian at the first guess
    free: Free
    lift: Array
    time: float | None = None
    rate: Shift | None = None  # the capacity over the length of the step

    @property
    def guess(self) -> Array:
        return self.free.values(self.residual.guess)

    @property
    def is_affine(self) -> bool:
        return self.residual.is_affine

    def value(self, y: Array) -> Array:
        self.residual.move_to(self.free.spread(y) + self.lift, self.time)
        with np.errstate(invalid="ignore"):
            value = self.free.loads(self.residual.vector())
        return value if self.rate is None else value + times(self.rate, y)

    def curvature(self, y: Array, p: Array) -> Array:
        """Its row sums. By parts, that of a conductivity k(y) is a mere factor on y² too."""
        if self.free.space.shape or self.is_affine:
            return np.zeros_like(y)
        self.residual.move_to(self.free.spread(y) + self.lift, self.time)
        sums = self.free.loads(self.residual.second_derivative(self.free.spread(p)))
        return np.nan_to_num(sums, posinf=0, neginf=0)

    def jacobian(self, y: Array) -> SteadyOperator | None:
        space = self.free.space
        self.residual.move_to(self.free.spread(y) + self.lift, self.time)
        if (full := self.residual.matrix()) is None:
            return None
        A = self.free.operator(full, self.rate)
        full.destroy()
        # Such as a water table below its bed. The form is finite there, but no longer elliptic.
        turned = np.sum(A.diagonal() * self.first.diagonal <= 0)
        if not space.shape and global_sum(space.comm, turned)[0]:
            A.destroy()
            return None
        A, At = accurate(space, A, transposed(A))
        return replace(self.first, matrix=A, transpose=At, sum_rows=lambda: A @ np.ones_like(y))


class NonlinearSetUp(SteadySetUp):
    def __init__(
        self, physics: Physics, dirichlet: tuple[Mask, Array], *others: Any, time: Any = None
    ) -> None:
        """The `others` are as for a linear one. In a series, `time` is that of the first step."""
        assert physics.residual is not None
        self._residual, self._dirichlet, self._time = physics.residual, dirichlet, time
        super().__init__(physics, dirichlet, *others)

    def _read_operator(self, given: Any) -> ufl.Form:
        self._residual = self._residual.with_form(given)
        return self._residual.derivative

    def _assembled(self, operator: ufl.Form) -> tuple[Assembler, Matrix]:
        residual, (fixed, lift) = self._residual, self._dirichlet
        residual.move_to(np.where(fixed, lift, residual.guess), self._time)
        require(
            self._space.comm,
            np.isfinite(residual.vector()).all(),
            f"operator is not finite at the first guess. {FIRST_GUESS}",
        )
        if (matrix := residual.matrix()) is None:
            raise InputError(
                f"the derivative of operator is not finite at the first guess. {FIRST_GUESS}"
            )
        return residual.assembler, matrix

    def _on_free_unknowns(self, full: Matrix, lift: Array) -> tuple[Matrix, Matrix]:
        return super()._on_free_unknowns(full, np.zeros_like(lift))  # N has the Dirichlet values

    def _grounded(self, A: Matrix, At: Matrix) -> None:
        try:
            if floating_variable(self._free, A, At) is None:
                return
            cause = (
                "operator is singular: it leaves a constant free, which cannot be combined with "
                "a nonlinear state. Add bcs, or a term by which the load leaves the body"
            )
        except InputError as error:
            cause = str(error).rstrip(".")
        raise InputError(
            f"at the first guess, the linearized {cause}{'.' * (cause[-1] != '?')} If that is only "
            f"so at this state, take another first guess. {FIRST_GUESS}"
        )

    def block(self, lift: Array, time: float | None = None, rate: Shift | None = None) -> FormBlock:
        return FormBlock(self._residual, self.A, self._free, lift, time, rate)

    @property
    def equation(self) -> Equation:
        stack = Stack(self._space.comm, [self._free.size])
        return Equation([self.block(self.layout.lift)], np.ones(1), stack, itemgetter(0))

    def check_data(self, data: Mapping[str, Any]) -> None:
        self._residual.require_absent(data)

    def state_load(self, source: Any, lift: Array | None = None) -> Array:
        return super().state_load(source)

    def explain_failure(self) -> None:
        """Its A is not the matrix that has failed."""
