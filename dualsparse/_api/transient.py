"""The description of a control problem in time."""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dualsparse._api.any_problem import AnyProblem, ByName
from dualsparse._api.handle import Handle, fresh_space
from dualsparse._api.series import Series
from dualsparse._assembly.candidates import Candidates
from dualsparse._assembly.constraint import Constraint
from dualsparse._assembly.data import Data
from dualsparse._assembly.fields import Field
from dualsparse._assembly.sensors import Sensors
from dualsparse._assembly.series.transient import assemble_transient
from dualsparse._profiling import event, single_threaded_blas


class TransientProblem(AnyProblem[Series]):
    """As `Problem`, for capacity ∂y/∂t + A y = u + source, by implicit Euler steps.

    `target`, `source`, `bcs` and each side of `bounds` and `state_bounds` may be a list with one
    entry a step. With `Sensors`, `target` is an array (steps, sensors), which may be masked. A
    bilinear operator is constant in time; a residual form may hold the clock. Either may be
    singular. The discretization is always "lumped".

    Args:
        times: increasing; the first is that of the initial state.
        capacity: a non-negative field, or a bilinear form.
        initial: the state at the first time, a field with the state's shape.
        clock: a `Constant` that is set to each time before the data are read, and then put back.
        tracking_weights: one a step. Default: the lengths of the steps, or 1 with `Sensors`.
        sparsity: "shared" for few places with any schedule, or "pointwise" for a control that is
            sparse in time as well, and may move.
        ramp: the most by which a candidate's level may change in a unit of time, from the second
            step on. A number, or a dict by name; those that it leaves out are not limited.

    Raises:
        InputError: on every rank, naming the argument; also for a size that cannot fit in memory.
    """

    @event("Assemble")
    @single_threaded_blas()
    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        times: ArrayLike,
        target: Any,
        alpha: float,
        beta: Field | ByName,
        capacity: Field | ufl.Form = 1.0,
        initial: Field = 0.0,
        clock: fem.Constant | None = None,
        tracking_weights: ArrayLike | None = None,
        sparsity: str = "shared",
        bounds: Any = None,
        state_bounds: Any = None,
        constraints: Mapping[str, Constraint] | None = None,
        ramp: float | ByName | None = None,
        operator: ufl.Form | None = None,
        unknown: fem.Function | None = None,
        source: Any = None,
        bcs: Any = None,
        control_on: ufl.Measure | Candidates | None = None,
        control_via: ufl.core.expr.Expr | None = None,
        observe_on: ufl.Measure | Sensors | None = None,
        observe_via: ufl.core.expr.Expr | None = None,
        thickness: Field | None = None,
        discretization: str | None = None,
    ) -> None:
        model = assemble_transient(
            fresh_space(V),
            Data(
                target=target,
                source=source,
                alpha=alpha,
                beta=beta,
                bounds=bounds,
                state_bounds=state_bounds,
                constraints=constraints,
                ramp=ramp,
            ),
            times=times,
            capacity=capacity,
            initial=initial,
            clock=clock,
            tracking_weights=tracking_weights,
            sparsity=sparsity,
            operator=operator,
            unknown=unknown,
            bcs=bcs,
            control_on=control_on,
            control_via=control_via,
            observe_on=observe_on,
            observe_via=observe_via,
            thickness=thickness,
            discretization=discretization,
        )
        super().__init__(Handle.of(model, Series), beta)
