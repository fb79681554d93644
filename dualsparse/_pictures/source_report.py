"""What a picture of located sources shows, beside the state."""

from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.sensor_log import SensorLog
from dualsparse._sources.source import Source


@dataclass(frozen=True, eq=False)
class SourceReport:
    sources: list[Source]
    log: SensorLog
    misfits: np.ma.MaskedArray  # in sigmas, as a table of the log
    suspects: list[str | int]
    has_doubts: bool
