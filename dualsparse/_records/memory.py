"""What an unfinished solve knows beyond its iterate, so that the next can go on from there."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from dualsparse._parallel import Array, Indices

# Raise it when a method's notes change. Older files then resume from their iterate alone.
SCHEME = 1


@dataclass(frozen=True, eq=False)
class Notes:
    """Of one method or solver. Vectors are those of the discrete problem."""

    values: dict[str, Any] = field(default_factory=dict)  # the same on every rank; fit for JSON
    states: dict[str, Array] = field(default_factory=dict)
    controls: dict[str, Array] = field(default_factory=dict)
    observed: Indices | None = None  # these unknowns, if `states` cover no others

    def restore(self, owner: object, names: Iterable[str]) -> None:
        """The reverse of `attributes`. One that an older file lacks keeps its value."""
        for name in names:
            if name.lstrip("_") in self.values:
                setattr(owner, name, self.values[name.lstrip("_")])


type Memory = dict[str, Notes]


def attributes(owner: object, names: Iterable[str]) -> dict[str, Any]:
    """As `values` for its notes."""
    return {name.lstrip("_"): getattr(owner, name) for name in names}
