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
from dualsparse._assembly.constraint import ConstraintValue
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
    rms_error: float  # of this step alone, whatever its tracking weight; NaN if it has no reading
    multipliers: dict[str, fem.Function]
    constraints: dict[str, ConstraintValue]  # one that is summed is the same in every step


class Series(Outcome):
    """One placement, with a setting for each time step or load case. `series[k]` is a `Step`.

    It has the numbers and methods of an `Outcome`. Any one rank may take a step, and named load
    cases may be taken by name.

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
        self._names, self._rms_errors = steps.names, answer.rms_errors
        self._owned = {x: getattr(answer.fields, x) for x in PUBLIC_FIELDS} | answer.multipliers
        self._ghosts = {
            name: [layout.dofs_of(name).with_ghosts(row)[row.size :].copy() for row in rows]
            for name, rows in self._owned.items()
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
    def __getitem__(self, index: int | str) -> Step: ...

    @overload
    def __getitem__(self, index: slice) -> list[Step]: ...

    def __getitem__(self, index: int | str | slice) -> Step | list[Step]:
        if isinstance(index, str):
            if index not in self._names:
                known = f"the cases are {self._names}" if self._names else "the steps have no names"
                raise KeyError(f"there is no load case {index!r}: {known}")
            index = self._names.index(index)
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= (k := operator.index(index)) < len(self):
            raise IndexError(f"there is no step {k} in a series of {len(self)}")
        fields = {
            name: self._answer.layout.dofs_of(name).local_function(
                np.r_[rows[k], self._ghosts[name][k]], name
            )
            for name, rows in self._owned.items()
        }
        return Step(
            **{name: fields[name] for name in PUBLIC_FIELDS},
            readings=self._readings[k],
            levels=self._levels[k],
            misfits=self._misfits[k],
            rms_error=float(self._rms_errors[k]),
            constraints={name: self._answer.rows[name].shown(k) for name in self.constraints},
            multipliers={name: fields[name] for name in self._answer.multipliers},
        )

    def __iter__(self) -> Iterator[Step]:
        return (self[k] for k in range(len(self)))
