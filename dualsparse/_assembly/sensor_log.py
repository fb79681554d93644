"""All readings of a problem as one table, and how they depend on a source."""

from collections.abc import Iterator

import numpy as np

from dualsparse._assembly.model import Model
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.series.steps import Steps
from dualsparse._discrete.stacked import StackedObservation
from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.stepping import Sweep
from dualsparse._errors import InputError
from dualsparse._parallel import Array, shared_norm
from dualsparse._sources.transfer import Mixing, in_time, pairwise, separate


class SensorLog:
    """Tables have a row for each sensor, and a column for each step or case; a steady one has one.

    Load cases may have different sensors. These are matched by name, or else by their number.
    """

    def __init__(self, model: Model) -> None:
        model.require_target("locate")
        model.require_grounded("locate")
        self._model, frame, Mo = model, model.frame, model.system.operators.Mo
        steps = frame if isinstance(frame, Steps) else Steps([model.layout], np.ones(1))
        self.is_series, self.times, self.lengths = steps is frame, steps.times, steps.weights
        self._varies = self.times is not None and model.setup.equation is not None
        self._layouts, self._sensors = steps.layouts, list[LocatedSensors]()
        for layout in steps.layouts:
            if not isinstance(layout.observation, LocatedSensors):
                raise InputError(
                    "locate needs observe_on=Sensors(...); for a field that is known on a region, "
                    "use fit_noise"
                )
            self._sensors.append(layout.observation)
        own = [each.labels for each in self._sensors]
        rows = {label: row for row, label in enumerate(dict.fromkeys(x for y in own for x in y))}
        self.labels: list[str | int] = list(rows)
        self._rows = [np.array([rows[label] for label in labels]) for labels in own]
        self.has_noise = all(each.has_noise for each in self._sensors)

        self.points = np.zeros((len(rows), 3))
        self.readings, self.precisions = np.zeros((2, len(rows), len(steps)))
        counts = Mo.factors > 0 if isinstance(Mo, StackedObservation) else [True]
        for k, target in enumerate(model.target if self.is_series else [model.target]):
            sensors, at = self._sensors[k], self._rows[k]
            self.points[at] = sensors.points.repeat(at.size // len(sensors.points), axis=0)
            if target is not None and counts[k]:
                self.readings[at, k] = target.filled(0)
                self.precisions[at, k] = np.sqrt(sensors.weights(target, k))

    @property
    def mixing(self) -> Mixing:
        kind = separate if self.times is None else pairwise if self._varies else in_time
        return kind(self.lengths)

    @property
    def kernel_shape(self) -> tuple[int, int]:
        """For one site."""
        return len(self.labels), self.lengths.size ** (1 + self._varies)

    @property
    def mixing_entries(self) -> int:
        """The most numbers that `mixing` holds at once, if they are worth counting."""
        is_uneven = self.times is not None and not self._varies and np.ptp(self.lengths)
        return 3 * self.lengths.size**3 if is_uneven else 0

    def in_sigmas(self, table: Array) -> float:
        """Its norm, which rounds alike on every rank."""
        return shared_norm((table * self.precisions).ravel())

    def read(self, states: Array) -> Array:
        """The table of a state on the owned unknowns."""
        table = np.zeros_like(self.readings)
        for k, state in enumerate(np.atleast_2d(states)):
            table[self._rows[k], k] = self._sensors[k].probes @ state
        return table

    def kernels(
        self, adjoint: StateSolver, accuracy: float
    ) -> Iterator[tuple[tuple[int, slice], Array]]:
        """Parts of the `kernel_shape`, each with an array (steps, owned sites).

        By reciprocity, each takes one adjoint solve, for a load on a sensor that has readings. If
        the operator changes in time, every reading needs its own.
        """
        count = self.lengths.size
        order = loaded = list(range(count))
        if isinstance(adjoint, Sweep) and not self._varies:
            order = np.argsort(self.lengths, kind="stable").tolist()
            adjoint, loaded = adjoint.in_order(order), order[:1]
        read = self.precisions if self._varies else self.precisions.any(axis=1, keepdims=True)
        rows, steps = np.nonzero(read)

        def load(number: int) -> Array:
            blocks = [np.zeros(layout.free.size) for layout in self._layouts]
            for k in [steps[number]] if self._varies else loaded:
                probe = self._sensors[k].probes.combined(1.0 * (self._rows[k] == rows[number]))
                blocks[k] = self._layouts[k].free.loads(probe)
            return np.concatenate(blocks)

        frame, E = self._model.frame, self._model.system.operators.E
        adjoints = adjoint.solve_each(load, range(rows.size), accuracy)
        for row, k, p in zip(rows.tolist(), steps.tolist(), adjoints, strict=True):
            place = row, slice(k * count, (k + 1) * count)
            yield place, np.atleast_2d(frame.from_controls(E.restrict(p)))[order]
