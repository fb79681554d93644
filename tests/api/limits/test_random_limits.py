"""Random limits in random units, on every route, against scikit-fem and Clarabel."""

import numpy as np
import pytest
from random_limits import Case

import dualsparse


def check(case, tol, method="auto"):
    best, solution = case.best(), dualsparse.solve(case.problem(), method, tol, max_iterations=500)
    (y, u), objective = case.read(solution), solution.objective / case.kelvin**2
    # The allowance is for Clarabel's error, and for rounding in a tracking term with an offset.
    allowance = 3e-8 * best.objective + 1e-10
    assert objective - best.objective <= solution.gap / case.kelvin**2 + allowance
    assert abs(objective - best.objective) <= 4 * tol * best.objective + allowance
    assert y.max() - (case.ceiling or np.inf) <= tol * abs(y).max()
    for name, rows in case.rows.items():
        values = np.array([row.value(y, u) for row in rows])
        for row, value in zip(rows, values, strict=True):
            size = np.sum(abs(row.state)) * abs(y).max()
            size += np.sum(abs(row.control) + row.effort + 0 * u) * abs(u).max()
            excess = value - row.upper
            assert (abs(excess) if row.is_equation else excess) <= tol * size
        if name:
            reported = np.atleast_1d(solution.constraints[name].value)
            expected = case.in_units(name, values)
            assert reported == pytest.approx(expected, rel=1e-9, abs=1e-9 * case.watt)
    return {entry.method for entry in solution.history}


def seeds(count):
    return [pytest.param(s, marks=[pytest.mark.parallel] * (s % 4 == 0)) for s in range(count)]


@pytest.mark.parametrize("seed", seeds(27))
def test_few_controls(seed):
    for tol in (1e-2, 1e-6):
        assert check(Case(seed), tol) <= {"working set"}


@pytest.mark.parametrize("seed", seeds(18))
def test_many_controls(seed, many_controls):
    check(Case(seed), 1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(0, 54, 9))
def test_candidates_that_crowd_the_mesh(seed, monkeypatch, many_controls):
    monkeypatch.setattr("dualsparse._methods.reductions._CROWDED", 0)
    assert check(Case(seed), 1e-6) <= {"working set"}
