"""A control with one level on each of some named places."""

import math
import zlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from dualsparse._arguments import check_choice
from dualsparse._assembly.checks import split_bounds
from dualsparse._assembly.fields import nodal_values
from dualsparse._assembly.footprints import footprints
from dualsparse._assembly.free import Free
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.nodal_data import nodal_beta
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.sites import NO_LOAD, Discretized, Sites
from dualsparse._assembly.tables import by_name
from dualsparse._discrete.actuation import CandidateActuation
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import LumpedMass
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, require
from dualsparse._petsc.matrix import Matrix

_ROUNDING = 1e-8  # of a candidate's load, which one on a wall may seem to put behind it


class Candidates:
    """Named places for actuators, for `Problem(control_on=...)`. The control is one number on each.

    A point or a form has size 1, so its number is a rate. The problem's `beta` and `bounds` are
    numbers or dicts by name. Give every rank all the candidates.

    Args:
        places: for each name, a measure over cells or facets, a point's coordinates, or a linear
            form, which is the load at a level of one. They may touch or overlap.
        levels: "density" if each number is for a unit of the place's size, such as W/m², or "total"
            if it is for the whole place, such as watts. Bounds and prices are for that number.
    """

    def __init__(self, places: Mapping[str, Any], levels: str = "density") -> None:
        self.places, self.levels = places, levels


class CandidateSites:
    """Each rank owns an equal share of the candidates, wherever they lie."""

    def __init__(
        self, via: Quantity, candidates: Candidates, thickness: fem.Function | None
    ) -> None:
        nodes, places = via.space.nodes, candidates.places
        self._comm = nodes.comm
        with all_or_none(nodes.comm):
            if not isinstance(places, Mapping) or not all(isinstance(n, str) for n in places):
                raise InputError("Candidates takes a dict whose keys are names, as strings")
            if not places:
                raise InputError("control_on is empty: there are no candidates")
            check_choice(candidates.levels, "levels", ("density", "total"))
        self.names = tuple(places)
        found = footprints(via, places, thickness)
        self.region, self._shown, self.own = found.region, found.shown, found.loads.share
        self.covered, self.points = found.covered, found.points  # for pictures
        self._sizes = found.loads @ np.ones(nodes.owned)
        self._refuse(self._sizes <= 0, "has no size: the thickness is zero there")
        self._means = found.loads.scaled(1 / self._sizes)
        self._sizes[found.forms] = 1.0
        self.acts_on_nodes = found.on_state is None
        self._loads = found.on_state.scaled(1 / self._sizes) if found.on_state else self._means
        self._totals = self._sizes if candidates.levels == "density" else np.ones_like(self._sizes)
        self.levels = candidates.levels
        self.centroids = self._means @ nodes.coordinates[:, : nodes.V.mesh.geometry.dim]

    @property
    def sizes(self) -> dict[str, float]:
        return dict(zip(self.names, self._sizes.tolist(), strict=True))

    @property
    def distances(self) -> Array:
        """Between all centroids. Each rank may have its own rounding of them."""
        return np.linalg.norm(self.centroids[:, None] - self.centroids, axis=2)

    def has_levels_of(self, other: Sites) -> bool:
        is_alike = isinstance(other, CandidateSites) and other.levels == self.levels
        return is_alike and other.names == self.names

    def extents(self, weights: Array) -> Array:
        return self._sizes[self.own]

    def beta(self, given: Any, name: str = "beta") -> Array:
        """A field, such as the visibility, counts by its mean over each candidate."""
        if callable(given) and not isinstance(given, fem.Constant):
            return (self._means @ nodal_beta(self.region, given, name))[self.own]
        values = self._numbers(given, name)
        self._refuse((values < 0) | np.isinf(values), f"needs a finite {name} that is not negative")
        return values[self.own]

    def bounds(self, given: Any) -> tuple[Array, Array]:
        """A pair of numbers or dicts, or a dict of pairs."""
        with all_or_none(self._comm):
            if isinstance(given, Mapping):
                pairs = {name: split_bounds(pair) for name, pair in given.items()}
                given = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
            below, above = split_bounds(given)
        lower = self._numbers(below, "the lower of the bounds", unset=-math.inf)
        upper = self._numbers(above, "the upper of the bounds", unset=math.inf)
        crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
        self._refuse(crossed, "has crossed bounds: no value lies between them")
        return lower[self.own], upper[self.own]

    def control(self, given: Any, name: str = "control") -> Array:
        """Candidates that a dict leaves out are off."""
        return self.numbers(given, name, missing=0.0)[self.own]

    def integrals(self, weight: Any, name: str) -> Array:
        """A field counts by its mean over each candidate."""
        if callable(weight) and not isinstance(weight, fem.Constant):
            nodes, cells = self.region.nodes, self.region.around
            values = np.where(self.region.touched, nodal_values(nodes, weight, name, cells), 0.0)
            means = self._means @ values
        else:
            means = self.numbers(weight, name, missing=0.0)
        self._refuse(~np.isfinite(means), f"needs a finite weight in {name}")
        return (means * self._totals)[self.own]

    def numbers(self, given: Any, what: str, missing: float) -> Array:
        """One for each candidate, on every rank. A dict may leave some out."""
        with all_or_none(self._comm):
            if isinstance(given := by_name(given), Mapping):
                given = dict.fromkeys(self.names, missing) | dict(given)
        return self._numbers(given, what, unset=missing if math.isinf(missing) else None)

    def _numbers(self, given: Any, what: str, unset: float | None = None) -> Array:
        """One for each candidate, on every rank. `unset` stands in for None."""
        with all_or_none(self._comm):
            if not isinstance(given := by_name(given), Mapping):
                given = dict.fromkeys(self.names, given)
            if unknown := given.keys() - set(self.names):
                raise InputError(f"{what} names {min(unknown, key=str)!r}, which is no candidate")
            if missing := [name for name in self.names if name not in given]:
                raise InputError(
                    f"{what} has no value for the candidate {missing[0]!r}"
                    + ". Bounds of zero on both sides switch one off" * (unset is not None)
                )
            values = np.array([_number(given[name], what, unset) for name in self.names])
        same = np.array_equal(values, self._comm.bcast(values))
        require(self._comm, same, f"{what} must be the same on every rank")
        return values

    def _refuse(self, wrong: Mask, fault: str) -> None:
        if wrong.any():
            raise InputError(f"candidate {self.names[wrong.argmax()]!r} {fault}")

    def describe(self, site: int) -> str:
        return f"on {self.names[self.own][site]!r}"

    def controlled(self, fixed: Mask, must_act: Mask) -> Indices:
        return np.arange(must_act.size)

    def discretized(
        self,
        assembler: Assembler,
        free: Free,
        must_act: Mask,
        kind: type[Cost],
        domain_mass: tuple[Matrix, Matrix] | None,
    ) -> Discretized:
        shares = free.shares(self._loads)
        self._refuse(np.isnan(shares), "has a load that contains NaN or infinity")
        self._refuse(shares <= _ROUNDING, NO_LOAD)
        totals = self._totals[self.own]
        # Loads of both signs, such as those of a ring of dipoles, may cancel at equal levels.
        sample = np.ones(totals.size) if self.acts_on_nodes else 0.5 + self._of_names[self.own]
        E = CandidateActuation(free.functionals(self._loads), sample)
        return Discretized(totals, np.arange(totals.size), E, LumpedMass(self._comm, totals))

    def on_nodes(self, values: Array) -> Array:
        return self._shown.combined(self._means.gathered(values))

    def by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, self._means.gathered(values).tolist(), strict=True))

    def marks(self, node_marks: Array) -> Array:
        """They follow from each candidate's name and place. Saved files depend on them."""
        return ((1 + self._of_names) * (self._means @ node_marks))[self.own]

    @property
    def _of_names(self) -> Array:
        """Pseudo-random, between 0 and 1."""
        return np.array([zlib.crc32(name.encode()) for name in self.names]) / 2**32

    def pieces(self, weights: Array, schedules: Array) -> tuple[Array, Sequence[str | None]]:
        levels = np.hstack(self._comm.allgather(schedules)).T
        sizes = self._sizes[:, None]
        rows = np.c_[sizes, sizes * self.centroids, self._totals[:, None] * levels]
        used = np.flatnonzero(levels.any(axis=1))
        return rows[used], [self.names[index] for index in used]


def _number(value: Any, what: str, unset: float | None) -> float:
    if isinstance(value, fem.Constant):
        value = value.value[()]
    value = unset if value is None else value
    if not isinstance(value, Real):
        raise InputError(
            f"with Candidates, {what} must be a number or a dict of numbers by name, not "
            f"{type(value).__name__}"
        )
    if math.isnan(value):
        raise InputError(f"{what} contains NaN")
    return float(value)
