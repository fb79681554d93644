"""`choose` on random problems, against Clarabel on every set."""

import math
import re
from functools import cache
from itertools import combinations

import pytest
from independent_conic import Infeasible
from random_limits import Case
from scipy.spatial.distance import pdist

import dualsparse


class Enumerated(Case):
    """Every fourth has no limits, and every fifth no L¹ term."""

    def __init__(self, seed, candidates):
        super().__init__(seed, n=4, candidates=candidates)
        if self.has_target and seed % 4 == 3:
            self.drop_limits()
        if self.has_target and seed % 5 == 0:
            self.data["beta"] = 0.0
        self.value = cache(self._value)

    def _value(self, sites):
        try:
            return self.best(list(sites)).objective * self.kelvin**2
        except Infeasible:
            return math.inf

    def of(self, names):
        return self.value(tuple(map(self.names.index, names)))

    def values(self, count, spacing=0.0):
        """Of the sets that no candidate could join."""
        sets = [
            sites
            for size in range(1, count + 1)
            for sites in combinations(range(len(self.names)), size)
            if (pdist(self.points[list(sites)]) >= spacing).all()
        ]
        full = (a for a in sets if len(a) == count or not any(set(a) < set(b) for b in sets))
        return sorted(map(self.value, full))

    def near(self, value):
        return pytest.approx(value, rel=3e-6, abs=1e-9 * self.kelvin**2)


def check(case, count, spacing=0.0):
    values = case.values(count, spacing)
    if values[0] == math.inf:
        with pytest.raises(dualsparse.InfeasibleError) as raised:
            dualsparse.choose(case.problem(), count, spacing=spacing)
        if stated := re.search(r"fewest that can is (\d+)", str(raised.value)):
            fewest = int(stated[1])
            assert case.values(fewest, spacing)[0] < case.values(fewest - 1, spacing)[0] == math.inf
        return
    found = dualsparse.choose(case.problem(), count, spacing=spacing, alternatives=2)
    assert found.proved
    assert found.solution.objective == case.near(values[0]) == found.lower_bound
    assert found.lower_bound <= values[0] * (1 + 3e-8)  # Clarabel's own error
    assert set(found.names) == {actuator.name for actuator in found.solution.actuators()}
    listed = [(found.names, found.solution.objective), *found.alternatives]
    assert len({names for names, _ in listed}) == len(listed)
    for names, objective in listed:
        assert len(names) <= count
        assert (pdist(case.points[[case.names.index(name) for name in names]]) >= spacing).all()
        assert not names or objective == case.near(case.of(names))
    last = listed[-1][1] if len(listed) == 3 else math.inf
    for value in values:  # no better set is missing
        assert value >= last or any(value == case.near(objective) for _, objective in listed)


def check_fewest(case):
    found = dualsparse.choose(case.problem())
    assert found.proved
    if count := len(found.names):
        assert found.solution.objective == case.near(case.values(count)[0])
        assert count == 1 or case.values(count - 1)[0] == math.inf
    return count


def seeds(*arguments):
    return [pytest.param(s, marks=[pytest.mark.parallel] * (s % 7 == 0)) for s in range(*arguments)]


@pytest.mark.parametrize("seed", seeds(24))
def test_a_count(seed):
    case = Enumerated(seed, candidates=7 if seed % 3 else 9)
    check(case, 2 + seed % 2)
    check(case, 3, spacing=0.3)


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_fourteen_candidates(seed):
    check(Enumerated(seed, candidates=14), 3)


def test_the_fewest():
    cases = [Enumerated(seed, candidates=7) for seed in range(24, 40)]
    assert max(check_fewest(case) for case in cases if case.rows) >= 2


@pytest.mark.parametrize("seed", seeds(1, 12, 3))
def test_a_schedule_too_long_for_one_stage(seed, monkeypatch):
    monkeypatch.setattr("dualsparse._methods.candidate_program._DENSE", 0)
    check(Enumerated(seed, candidates=5), 2)


@pytest.mark.parametrize("seed", range(0, 24, 3))
def test_a_search_that_is_cut_short_has_a_true_bound(seed):
    case = Enumerated(seed, candidates=9)
    least, bounds = case.values(3)[0], []
    for nodes in (1, 8, 20):
        found = dualsparse.choose(case.problem(), 3, max_nodes=nodes)
        assert found.solution.objective == case.near(case.of(found.names))
        assert not found.proved or found.solution.objective == case.near(least)
        bounds.append(found.lower_bound)
    assert 0 < min(bounds) <= max(bounds) <= least * (1 + 3e-8)
