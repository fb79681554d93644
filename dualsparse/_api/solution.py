"""The result of a steady solve."""

from dualsparse._api.outcome import Outcome
from dualsparse._assembly.answer import PUBLIC_FIELDS, Answer
from dualsparse._assembly.expression import control_expression
from dualsparse._assembly.sensors import LocatedSensors


class Solution(Outcome):
    """An optimal control, or the last iterate on the way to one. `evaluate` also makes one.

    It has the numbers and methods of an `Outcome`, and these attributes:

    Attributes:
        control: the discrete minimiser, inside its bounds and zero off the control nodes.
        state, adjoint: the solutions of the state and adjoint equations for `control`.
        sparse_control: the control with exact zeros where it does not act, and the same integral.
        control_expression: the pointwise optimality condition in UFL; second-order accurate.
        readings: the state at the sensors; None without `Sensors`.
        misfits: (state − reading)/σ at the sensors, masked where the reading is; or None.
        levels: the control on each candidate, by name; empty without `Candidates`.
    """

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.control, self.sparse_control, self.state, self.adjoint = (
            answer.layout.nodes.function(getattr(answer.fields, name), name)
            for name in PUBLIC_FIELDS
        )
        self.control_expression = control_expression(answer)
        self.levels = answer.layout.sites.by_name(answer.controls.control)
        sensors = answer.layout.observation
        self.readings = self.misfits = None
        if isinstance(sensors, LocatedSensors):
            self.readings = sensors.read(self.state)
            if answer.target is not None:
                self.misfits = sensors.misfits(self.readings, answer.target)
