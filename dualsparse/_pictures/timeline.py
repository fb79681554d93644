"""The axis along which the steps of a series lie, and what each is called."""

from dataclasses import dataclass, replace

import numpy as np

from dualsparse._assembly.series.steps import Steps
from dualsparse._parallel import Array
from dualsparse._pictures.units import shortened

_HOUR = 3600.0


@dataclass(frozen=True)
class Timeline:
    edges: Array  # between the steps, and at both ends
    has_times: bool  # or else the steps are load cases
    names: tuple[str, ...] = ()  # of those, if they have any
    unit: str = ""

    @classmethod
    def of(cls, steps: Steps) -> "Timeline":
        if steps.times is None:
            return cls(np.arange(len(steps) + 1, dtype=float) - 0.5, False, steps.names)
        return cls(np.r_[steps.times[0] - steps.weights[0], steps.times], True)

    def in_unit(self, unit: str) -> "Timeline":
        """Seconds become hours if there are many."""
        if self.has_times and unit == "s" and np.ptp(self.edges) > 2 * _HOUR:
            return replace(self, edges=self.edges / _HOUR, unit="h")
        return replace(self, unit=unit)

    @property
    def places(self) -> Array:
        """The end of each time step, or the number of each load case."""
        return self.edges[1:] if self.has_times else self.middles

    @property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def is_continuous(self) -> bool:
        """Whether a line may join the steps' values."""
        return self.has_times and self.places.size > 1

    def label(self, step: int) -> str:
        if not self.has_times:
            return shortened(self.names[step]) if self.names else f"case {step}"
        # With enough digits to tell it from its neighbours.
        gap = np.diff(self.edges)[step : step + 2].min()
        digits = max(4, 2 + int(np.log10(max(abs(self.places[step]) / gap, 1))))
        time = float(f"{self.places[step]:.{digits}g}")
        label = f"$t$ = {time:.12g}".replace(" -", " −")
        return f"{label} {self.unit}".strip()

    def side_by_side(self, index: int, count: int) -> Array:
        """Load cases have no order, so their values stand apart instead of on a line."""
        return self.places + (0 if self.has_times else 0.8 * ((index + 0.5) / count - 0.5))
