"""The answer to a series."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.series.steps import Steps
from dualsparse._parallel import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesAnswer(Answer):
    """Its fields have one row a step, and its target is a list."""

    steps: Steps
    rms_errors: Array  # of each step; NaN where it has no reading

    @property
    def frame(self) -> Steps:
        return self.steps

    @property
    def step_weights(self) -> Array:
        return self.steps.weights

    def per_step(self, values: Array) -> Array:
        return values

    def amplitude(self) -> Array:
        """The root mean square of the control over the steps, on the owned nodes."""
        u, weights = self.fields.control, self.steps.weights
        return np.sqrt(np.einsum("k,ki,ki->i", weights / weights.sum(), u, u))

    @contextmanager
    def at(self, k: int) -> Iterator[Answer]:
        """One step as a steady answer, with the series' report. Its target holds in the block."""

        def of_step(record: Any) -> Any:
            rows = {name: values[k] for name, values in vars(record).items() if values.ndim == 2}
            return dataclasses.replace(record, **rows)

        parts = of_step(self.fields), of_step(self.controls), self.report, self.signature
        with self.steps.at(k):
            yield Answer(self.steps.layouts[k], self.target[k], self.observed_size, *parts)
