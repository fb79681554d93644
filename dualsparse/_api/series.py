"""The result of a solve over time steps or load cases."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import overload

import numpy as np
from dolfinx import fem

from dualsparse._api.outcome import Outcome
from dualsparse._api.solution import at_sensors
from dualsparse._assembly.answer import PUBLIC_FIELDS, Answer
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._parallel import Array


@dataclass(frozen=True, eq=False)
class Step:
    """One time step or load case of a `Series`. Its attributes are those of a `Solution`."""

    control: fem.Function
    sparse_control: fem.Function
    state: fem.Function
    adjoint: fem.Function
    readings: Array | None
    levels: dict[str, float]
    misfits: np.ma.MaskedArray | None


class Series(Outcome):
    """One placement, with a setting for each time step or load case. `series[k]` is a `Step`.

    It has the numbers and methods of an `Outcome`. Any one rank may take a step.

    Attributes:
        times: the end of each step; for load cases, 0, 1, 2 and so on.
        amplitude: the root mean square of the control over the steps.
        levels: for each candidate an array of its levels, by name; empty without `Candidates`.
        readings, misfits: arrays (steps, sensors); None unless all steps have equally many sensors.
    """

    def __init__(self, answer: Answer) -> None:
        assert isinstance(answer, SeriesAnswer)
        super().__init__(answer)
        layout, steps = answer.layout, answer.steps
        self.times = steps.labels
        self.amplitude = layout.nodes.function(answer.amplitude(), "amplitude")
        self._ghosts = {
            name: [layout.dofs_of(name).with_ghosts(row)[row.size :].copy() for row in rows]
            for name, rows in vars(answer.fields).items()
            if name in PUBLIC_FIELDS
        }
        self._levels = [layout.sites.by_name(row) for row in answer.controls.control]
        self.levels = {
            name: np.array([levels[name] for levels in self._levels]) for name in layout.sites.names
        }
        self._readings, self._misfits = zip(
            *map(at_sensors, steps.layouts, answer.fields.state, answer.target, range(len(steps))),
            strict=True,
        )
        shapes = {None if row is None else row.shape for row in self._readings}
        is_table = len(shapes) == 1 and any(shapes)
        has_misfits = is_table and all(row is not None for row in self._misfits)
        self.readings = np.array(self._readings) if is_table else None
        self.misfits = np.ma.stack(self._misfits) if has_misfits else None

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, index: int) -> Step: ...

    @overload
    def __getitem__(self, index: slice) -> list[Step]: ...

    def __getitem__(self, index: int | slice) -> Step | list[Step]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= (k := operator.index(index)) < len(self):
            raise IndexError(f"there is no step {k} in a series of {len(self)}")
        fields = {
            name: self._answer.layout.dofs_of(name).local_function(
                np.r_[getattr(self._answer.fields, name)[k], self._ghosts[name][k]], name
            )
            for name in PUBLIC_FIELDS
        }
        return Step(
            **fields, readings=self._readings[k], misfits=self._misfits[k], levels=self._levels[k]
        )

    def __iter__(self) -> Iterator[Step]:
        return (self[k] for k in range(len(self)))
