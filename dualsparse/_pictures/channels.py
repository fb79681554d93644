"""The numbers in a sample, and the fields that they give."""

import numpy as np

from dualsparse._parallel import Array
from dualsparse._pictures.contents import Contents, size_of

# These follow a sample's three coordinates. A cell or facet touches at most one actuator of each
# sign; the last two are their numbers. On a pad, CONTROLLED is its mark.
CONTROL, AT_BOUND, TRACKED, CONTROLLED, POSITIVE, NEGATIVE, _STATE = range(3, 10)


class Channels:
    """After those that every sample has come the state, the target and what is observed."""

    def __init__(self, contents: Contents) -> None:
        self.contents, width = contents, contents.width
        self.state = slice(_STATE, _STATE + contents.parts[-1].components.stop)
        self.target = slice(self.state.stop, self.state.stop + width)
        self.count = self.target.stop + (0 if contents.is_state else width)
        self.observed = self.state if contents.is_state else slice(self.target.stop, self.count)

    def fields(self, samples: Array, frame: Array) -> dict[str, Array]:
        """Each is NaN where it is not defined; but the actuators' numbers are zero there.

        A vector gives its magnitude, and its `arrows` as complex numbers in the frame.
        """
        contents, state = self.contents, samples[..., self.state]
        target = np.where(samples[..., TRACKED, None] > 0.5, samples[..., self.target], np.nan)
        control = np.where(samples[..., CONTROLLED] > 0.5, samples[..., CONTROL], np.nan)
        signs = [control > 0, control < 0], [samples[..., POSITIVE], samples[..., NEGATIVE]]
        fields = {
            "depth": samples[..., :3] @ frame[2],
            "control": control,
            "at bound": (samples[..., AT_BOUND] > 0.5) & (np.abs(control) > 0),
            "pad": np.nan_to_num(samples[..., CONTROLLED]).astype(np.float32),
            "actuator": np.select(*signs).round().astype(int),
        }
        observed = samples[..., self.observed]
        tables = {x.name: (state[..., x.components], x.has_direction) for x in contents.parts}
        compared = {"target": target, "error": observed - target}
        compared |= {} if contents.is_state else {"observed": observed}
        tables |= {name: (table, contents.has_direction) for name, table in compared.items()}
        for name, (table, has_direction) in tables.items():
            fields[name] = size_of(table)
            if has_direction:
                flat = (frame[0] + 1j * frame[1])[: table.shape[-1]]
                fields[arrows(name)] = table @ flat
        return fields


def arrows(name: str) -> str:
    return f"{name} arrows"
