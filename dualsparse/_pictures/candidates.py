"""Candidates as they are drawn: a pad has one level on its cells or facets, and a point a mark."""

from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.candidates import CandidateSites
from dualsparse._assembly.regions import Region
from dualsparse._parallel import Array, Mask
from dualsparse._pictures.numbering import MOST_NUMBERED


@dataclass(frozen=True)
class DrawnCandidates:
    """One entry or row a candidate. It is the same on every rank."""

    names: tuple[str, ...]
    levels: Array
    numbers: Array  # of the actuators; zero for the unused and the weaker
    points: Array  # NaN for a pad
    at_bound: Mask
    are_totals: bool  # whether a pad's level is its total, as a point's is, or its density

    @property
    def is_point(self) -> Mask:
        return ~np.isnan(self.points[:, 0])

    @property
    def on_scale(self) -> Mask:
        """A point's rate and a pad's density cannot share a colour scale."""
        return ~self.is_point | (self.are_totals or self.is_point.all())


def drawn_candidates(
    answer: Answer, actuators: list[Actuator], at_bound: Mask
) -> DrawnCandidates | None:
    """`at_bound` is for the owned sites."""
    if not isinstance(sites := answer.layout.sites, CandidateSites):
        return None
    levels = np.array([*sites.by_name(answer.controls.sparse_control).values()])
    numbers = {each.name: number for number, each in enumerate(actuators[:MOST_NUMBERED], 1)}
    points = np.full((levels.size, 3), np.nan)
    for row, point in sites.points.items():
        points[row] = np.pad(point, (0, 3 - len(point)))
    numbered = np.array([numbers.get(name, 0) for name in sites.names])
    at_bound = np.array([*sites.by_name(at_bound.astype(float)).values()]) > 0
    return DrawnCandidates(sites.names, levels, numbered, points, at_bound, sites.levels == "total")


def kind_of(region: Region) -> str:
    """As UFL names the kinds of measures."""
    facets = "interior_facet" if region.is_interior else "exterior_facet"
    return "cell" if region.of_cells else facets


def control_kinds(answer: Answer) -> list[str]:
    """Those of the measures that carry control. Points count as cells if they are alone."""
    if not isinstance(sites := answer.layout.sites, CandidateSites):
        return [kind_of(sites.region)]
    return list(sites.covered) or ["cell"]


def on_entities(answer: Answer, candidates: DrawnCandidates, region: Region) -> Array:
    """For all cells or facets of a kind: rows of the level, the actuator's number, the pad's mark,
    and whether it is at a bound.

    Marks are equal where the same pads lie, and zero where none does. Does not communicate.
    """
    sites, nothing = answer.layout.sites, np.zeros(0, dtype=int)
    assert isinstance(sites, CandidateSites)
    rows, entities = sites.covered.get(kind_of(region), (nothing, nothing))
    places, count = np.searchsorted(region.entities, entities), region.entities.size
    # Where pads overlap, their levels add up, and the stronger gives its number.
    numbers = np.full(count, np.inf)
    np.minimum.at(numbers, places, np.where(candidates.numbers, candidates.numbers, np.inf)[rows])
    values = candidates.levels[rows], np.cbrt(2 + rows), 1.0 * candidates.at_bound[rows]
    levels, marks, at_bound = (np.bincount(places, each, count) for each in values)
    return np.array([levels, np.nan_to_num(numbers, posinf=0), marks, at_bound])
