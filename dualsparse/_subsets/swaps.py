"""Good sets by local search. They prune the tree, and are the answer where it is too large."""

import math

import numpy as np

from dualsparse._parallel import Array, Indices, Mask
from dualsparse._subsets.ranking import Ranking, strongest
from dualsparse._subsets.relaxation import Relaxed
from dualsparse._subsets.tree import Tree

_TRIES = 3  # swaps for each member by their bounds, of which one must succeed
_NEIGHBOURS = 4  # to which a member may also move
_THINNED = 1 / 3  # the share of the surplus that leaves in one round
_POOL, _POOL_NODES = 20, 50  # the sites of a small tree, and the nodes that it may take


def improve(ranking: Ranking, found: Relaxed) -> None:
    """Swap one site for another for as long as that helps, the most promising first."""
    while math.isfinite(found.value):
        goal, sites = ranking.below(found.value), np.arange(found.support.size)
        leavers = [-1, *np.flatnonzero(found.support & ~ranking.rules.forced)]
        bounds = np.array([_bounds(ranking, found, found.support & (sites != i)) for i in leavers])
        for index in _swaps(bounds, ranking.rules.distances[leavers], goal):
            leaver, newcomer = leavers[index // sites.size], index % sites.size
            trial = ranking.fit(found.support & (sites != leaver) | (sites == newcomer))
            if -math.inf < trial.value < goal:
                found = trial
                break
        else:
            return


def restart(ranking: Ranking, random: np.random.Generator) -> None:
    """Swap from the best set, with some of its sites put elsewhere."""
    rules, sites = ranking.rules, ranking.best[0].support.copy()
    for member in _some(sites & ~rules.forced, random):
        sites[member] = False
        sites[random.choice(np.flatnonzero(rules.open_to(sites)))] = True
    improve(ranking, ranking.fit(sites))


def search_nearby(ranking: Ranking, random: np.random.Generator) -> None:
    """Branch on some of the best set's sites and a few others. Unlike swaps, it heeds limits."""
    taken, last = ranking.best[0].support.copy(), ranking.solves + _POOL_NODES
    free, released = np.zeros_like(taken), _some(taken & ~ranking.rules.forced, random)
    others = random.permutation(np.flatnonzero(~taken))[: max(_POOL - released.size, released.size)]
    taken[released], free[released], free[others] = False, True, True
    tree = Tree(ranking, taken, free)
    while not tree.is_finished and ranking.solves < last:
        tree.plunge()


def thin(ranking: Ranking) -> None:
    """From all sites, drop the weakest again and again. That tends to keep the limits."""
    rules = ranking.rules
    taken, free = rules.forced, rules.open_to(rules.forced)
    while math.isfinite((found := ranking.relaxed(taken, free)).value):
        if not rules.admit(found.support):
            free = free & found.support
            surplus = np.count_nonzero(free) - rules.vacancies(taken)
            for _ in range(max(round(_THINNED * surplus), 1)):
                free[strongest(1 / np.where(free, found.strengths, 1), free)] = False
            continue
        fitted = ranking.fit(found.support)
        if found.source is ranking.source.current:
            improve(ranking, fitted)
            return


def _swaps(bounds: Array, distances: Array, goal: float) -> Indices:
    """Those with the best bounds take turns with short moves, as a bound knows little of limits."""
    order = np.argsort(bounds, axis=None, kind="stable")
    order = order[bounds.flat[order] < goal]
    is_near = distances <= np.sort(distances)[:, : _NEIGHBOURS + 1][:, -1:]
    is_near[0] = False
    best = order[: _TRIES * len(bounds)]
    near = order[is_near.flat[order] & ~np.isin(order, best)]
    turns = np.r_[np.arange(best.size), np.arange(near.size)]
    return np.r_[best, near][np.argsort(turns, kind="stable")]


def _some(sites: Mask, random: np.random.Generator) -> Indices:
    members = random.permutation(np.flatnonzero(sites))
    return members[: 1 + random.integers(members.size or 1)]


def _bounds(ranking: Ranking, found: Relaxed, kept: Mask) -> Array:
    """For each site that joins the kept ones; ∞ unless it is wanted. They may only be an order."""
    source, p = found.source, found.source.program
    descent = found.gradient * np.where(found.gradient < 0, p.upper > 0, p.lower < 0)
    squares = np.bincount(source.site, descent**2, kept.size)
    free = ranking.rules.open_to(kept) & ~found.support & (squares > 0)
    bounds = np.full(kept.size, math.inf)
    if free.any():
        screened = ranking.screened(found, kept, free, 1)
        bounds[free] = -squares[free] if screened is None else screened
    return bounds
