"""Which quantities a picture shows, and what they are called."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from ufl.classes import (
    Argument,
    ComponentTensor,
    Expr,
    FixedIndex,
    Grad,
    Indexed,
    IntValue,
    ListTensor,
    Product,
)

from dualsparse._assembly.layout import Layout
from dualsparse._assembly.state_space import StateSpace
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices


@dataclass(frozen=True)
class Part:
    """A variable of the state."""

    index: int
    label: str  # "state", or with its index if the state is mixed
    components: range
    has_direction: bool  # whether it has a component for each axis

    @property
    def name(self) -> str:
        """Of its images."""
        return f"state_{self.index}" if self.index else "state"

    @property
    def title(self) -> str:
        return titled(self.label.capitalize(), len(self.components))

    def unknowns(self, space: StateSpace) -> Indices:
        """The local ones, with a row for each point and a column for each component."""
        own = np.isin(space.reference_components, self.components)
        rows = space.of_cells[:, own].reshape(-1, len(self.components))
        places = np.full(space.local, -1)
        places[rows[:, 0]] = np.arange(len(rows))
        return rows[places[places >= 0]]


@dataclass(frozen=True)
class Contents:
    parts: tuple[Part, ...]
    width: int  # the components of what is observed
    has_direction: bool  # whether those are one for each axis
    is_state: bool  # whether it is the state itself, and that has one part
    source: Part | None  # the part that it is taken from as it is, and so has the unit of
    formula: str  # empty unless it has a short one

    @classmethod
    def of(cls, layout: Layout) -> "Contents":
        space, via = layout.space, layout.observed
        parts = tuple(
            Part(
                k,
                f"state {k}" if space.is_mixed else "state",
                x.components,
                space.is_displacement(x),
            )
            for k, x in enumerate(space.variables)
        )
        source, formula = _source(via.test, parts), _formula(via.test, parts)
        has_direction = via.shape == (space.V.mesh.geometry.dim,)
        is_state = via.is_value and len(parts) == 1
        return cls(parts, math.prod(via.shape), has_direction, is_state, source, formula)

    @classmethod
    def common(cls, layouts: Iterable[Layout]) -> "Contents":
        """For the steps of a series, which share their titles and scales."""
        first, *others = dict.fromkeys(map(cls.of, dict.fromkeys(layouts)))
        if any((each.width, each.is_state) != (first.width, first.is_state) for each in others):
            raise InputError(
                "plot cannot show load cases whose observe_via differ in shape, or are left out "
                "in only some; use export"
            )
        source = first.source if all(each.source == first.source for each in others) else None
        return replace(first, source=source, formula="") if others else first

    @property
    def displacement(self) -> Part | None:
        return next((part for part in self.parts if part.has_direction), None)

    @property
    def title(self) -> str:
        """Of what is observed."""
        if not self.formula:
            return titled("Observed quantity" if self.width == 1 else "Observed", self.width)
        return f"Observed: |{self.formula}|" if self.width > 1 else f"Observed: {self.formula}"

    @property
    def noun(self) -> str:
        """For what is observed."""
        return "state" if self.is_state else "observed"

    def difference(self, other: str) -> str:
        text = f"{self.noun} − {other}"
        return f"|{text}|" if self.width > 1 else text


def titled(title: str, width: int) -> str:
    return f"{title}, magnitude" if width > 1 else title


def size_of(values: Array) -> Array:
    """Of the components on the last axis: a scalar with its sign, and a vector's magnitude."""
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def _source(expression: Expr, parts: tuple[Part, ...]) -> Part | None:
    picked = _picked(expression)
    return next((part for part in parts if picked and {*picked} <= {*part.components}), None)


def _formula(expression: Expr, parts: tuple[Part, ...]) -> str:
    """For components of the state, their gradients and their negatives."""
    if (part := _source(expression, parts)) and (picked := _picked(expression)):
        places = [each - part.components.start for each in picked]
        if picked == [*part.components]:
            return part.label
        if part.has_direction:
            return f"{part.label} along {', '.join('xyz'[k] for k in places)}"
        return f"{part.label}{places}"
    sign, inner = "", None
    match expression:
        case Grad(ufl_operands=(inner,)):
            sign = "∇"
        case Product(ufl_operands=(IntValue() as factor, inner)) if int(factor) == -1:
            sign = "−"
        # As UFL writes the negative of a vector.
        case ComponentTensor(
            ufl_operands=(
                Product(ufl_operands=(IntValue() as factor, Indexed(ufl_operands=(inner, used)))),
                free,
            )
        ) if int(factor) == -1 and used == free:
            sign = "−"
    return sign + text if sign and (text := _formula(inner, parts)) else ""


def _picked(expression: Expr) -> list[int] | None:
    """The components of the state that it lists, if it does no more than that."""
    if isinstance(expression, Argument):
        return [*range(math.prod(expression.ufl_shape))]
    if isinstance(expression, ListTensor):
        rows = [_picked(each) for each in expression.ufl_operands]
        return [each for row in rows for each in row or ()] if all(rows) else None
    if isinstance(expression, Indexed):
        whole, indices = expression.ufl_operands
        if (picked := _picked(whole)) and all(isinstance(each, FixedIndex) for each in indices):
            return [picked[np.ravel_multi_index([*map(int, indices)], whole.ufl_shape)]]
    return None
