"""The program on some of its sites."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualsparse._convex.active_set import active_set
from dualsparse._convex.interior_point import InteriorPoint
from dualsparse._convex.models import Dense
from dualsparse._convex.program import Program
from dualsparse._convex.stages import Banded
from dualsparse._parallel import Array, Indices, Mask

_FEW = 120  # unknowns, up to which the active-set solver is the quicker
_AIM = 1e-18  # of the interior-point method; it leaves nine digits of x
_VIOLATION = 1e-7  # the most by which that method may break a row, as a share of the size of x
_ATTEMPTS = 3  # to take that back
# Rounding leaves a ray some effect on an entry that has no bound. So a proof covers those of up to
# this many times the size that the rows ask for.
_MULTIPLE = 1e6


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The optimum on some sites. The `value` is ∞ if there is none, and −∞ if it was not found."""

    source: "SiteProgram"
    value: float
    x: Array
    gradient: Array  # of the Lagrangian

    @cached_property
    def strengths(self) -> Array:
        return np.bincount(self.source.site, np.abs(self.x), self.source.forced.size)

    @cached_property
    def support(self) -> Mask:
        return (self.strengths > 0) | self.source.forced

    def serves(self, taken: Mask, free: Mask, vacancies: int) -> bool:
        """Whether it is still the optimum, after these have been taken and dropped."""
        if (self.support & ~(taken | free)).any():
            return False
        used = self.source.shares @ (self.x * free[self.source.site])
        return bool((used <= vacancies + _VIOLATION).all())


@dataclass(frozen=True, eq=False)
class SiteProgram:
    """Each entry of x moves one control, which is a site in a step. At x = 0 all are at rest."""

    program: Program  # with no multipliers
    control: Indices  # of each entry: its step times the number of sites, plus its site
    steps: int
    forced: Mask  # the sites that are not zero at rest
    at_rest: float  # the objective
    objective_unit: float  # in the program

    @cached_property
    def site(self) -> Indices:
        return self.control % self.forced.size

    @cached_property
    def shares(self) -> Array:
        """For each step, the row that adds up the entries as shares of their bounds."""
        p, rows = self.program, np.zeros((self.steps, self.control.size))
        bound = np.where(p.lower == 0, p.upper, np.where(p.upper == 0, p.lower, np.inf))
        rows[self.control // self.forced.size, np.arange(bound.size)] = 1 / bound
        return rows[rows.any(axis=1)]

    def relaxed(self, taken: Mask, free: Mask, vacancies: int, poll: Callable[[], None]) -> Relaxed:
        """With all these sites, of which the free ones do no more than `vacancies` could."""
        p, kept = self.program, (taken | free)[self.site]
        assert isinstance(p.model, Dense | Banded)
        shares = self.shares[: None if np.count_nonzero(free) > vacancies else 0] * free[self.site]
        slack = np.concatenate([p.slack, np.full(len(shares), float(vacancies))])
        own = Program(
            p.model.restricted(kept, shares[:, kept]),
            p.diagonal[kept],
            p.gradient[kept],
            p.lower[kept],
            p.upper[kept],
            slack,
            np.concatenate([p.is_equality, np.zeros(len(shares), bool)]),
            np.zeros_like(slack),
            p.groups.restricted(kept),
        )
        x = np.zeros(kept.size)
        x[kept], multipliers, is_solved = _solved(own, self.at_rest / self.objective_unit, poll)
        if not is_solved:
            return Relaxed(self, math.inf if _refutes(own, multipliers) else -math.inf, x, 0 * x)

        # The Lagrangian errs only to second order where x is a little off.
        of_rows, of_shares = multipliers[: p.slack.size], multipliers[p.slack.size :]
        gradient, values = p.model.products(x, of_rows)
        gradient += p.gradient + p.diagonal * x
        value = (x @ (gradient + p.gradient) + of_rows @ values) / 2 - multipliers @ slack
        priced = of_shares @ shares
        if p.groups.prices.size:
            value += p.groups.prices @ (p.groups.norms(x) - p.groups.norms(0 * x))
        objective = self.at_rest + self.objective_unit * (value + priced @ x)
        return Relaxed(self, objective, x, gradient + priced)


def _solved(p: Program, offset: float, poll: Callable[[], None]) -> tuple[Array, Array, bool]:
    """As `active_set`."""
    if not p.gradient.size:
        excess = np.where(p.is_equality, -p.slack, np.maximum(-p.slack, 0))
        is_solved = bool(np.abs(excess).max(initial=0) <= _VIOLATION)
        return p.gradient, excess * (not is_solved), is_solved
    if isinstance(p.model, Dense) and p.gradient.size <= _FEW and not p.groups.prices.size:
        return active_set(p, offset)
    centred = p
    for _ in range(_ATTEMPTS):
        solver = InteriorPoint(centred, _AIM)
        while solver.advance():
            poll()
        x, multipliers = solver.solution()
        slope, values = p.model.products(0 * x, multipliers)[0], p.model.products(x, multipliers)[1]
        excess = np.where(p.is_equality, np.abs(values - p.slack), values - p.slack)
        if excess.max(initial=0) <= _VIOLATION * (1 + np.abs(x).max()):
            return x, multipliers, solver.is_solved
        ray = multipliers - centred.multipliers
        if _refutes(p, ray):
            break
        centred = replace(p, gradient=p.gradient + slope, multipliers=multipliers)
    return x, ray, False


def _refutes(p: Program, ray: Array) -> bool:
    """Whether the rows with these weights add up to one that no x can meet (Farkas' lemma)."""
    ray = np.where(p.is_equality, ray, ray.clip(0))
    slope, shortfall = p.model.products(np.zeros_like(p.gradient), ray)[0], -ray @ p.slack
    reached = np.abs(p.model.products(np.ones_like(slope), 0 * ray)[1])
    needed = np.divide(-p.slack, reached, out=np.zeros_like(ray), where=(reached > 0) & (ray != 0))
    most = _MULTIPLE * needed.max(initial=1.0)
    return bool(slope @ np.where(slope > 0, p.lower, p.upper).clip(-most, most) + shortfall > 0)
