"""The result of a steady solve."""

from typing import Any

import numpy as np

from dualsparse._api.outcome import Outcome
from dualsparse._assembly.answer import PUBLIC_FIELDS, Answer
from dualsparse._assembly.expression import control_expression
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._parallel import Array


class Solution(Outcome):
    """An optimal control, or the last iterate on the way to one. `evaluate` also makes one.

    It has the numbers and methods of an `Outcome`, and these attributes:

    Attributes:
        control: the discrete minimiser, inside its bounds and zero off the control nodes.
        state, adjoint: the solutions of the state and adjoint equations for `control`.
        sparse_control: the control with exact zeros where it does not act, and the same integral.
        control_expression: the pointwise optimality condition in UFL; second-order accurate.
        readings: what the sensors read, one row each if it is a vector; None without `Sensors`.
        misfits: (state − reading)/σ at the sensors, masked where the reading is; or None.
        levels: the control on each candidate, by name; empty without `Candidates`.
        multipliers: `Function`s by name. "sparsity" and "bounds" are the paper's λ and μ, with
            αu = p − λ − μ or, for "nodal", M(p − αu) = W(λ + μ). A `Constraint` on the control adds
            its own term. "state_bounds" is ν for a unit of volume, positive at a ceiling and
            negative at a floor.
    """

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.control, self.sparse_control, self.state, self.adjoint = map(
            answer.function, PUBLIC_FIELDS
        )
        self.control_expression = control_expression(answer)
        self.multipliers = {
            name: answer.layout.dofs_of(name).function(values, name)
            for name, values in answer.multipliers.items()
        }
        self.levels = answer.layout.sites.by_name(answer.controls.control)
        self.readings, self.misfits = at_sensors(answer.layout, answer.fields.state, answer.target)


def at_sensors(
    layout: Layout, state: Array, target: Any, step: int = 0
) -> tuple[Array | None, np.ma.MaskedArray | None]:
    """What they read of one state, and the misfits."""
    if not isinstance(sensors := layout.observation, LocatedSensors):
        return None, None
    fitted = sensors.probes @ state
    misfits = None if target is None else sensors.by_sensor(sensors.misfits(fitted, target, step))
    return sensors.by_sensor(fitted), misfits
