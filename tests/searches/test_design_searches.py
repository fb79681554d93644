"""Totals, shapes, the choice of candidates, and sources from noisy data."""

from functools import cache

import numpy as np
import pytest
from dolfinx.mesh import DiagonalType
from independent_qp import gathered
from reference_cases import arguments, reference_problem, squares, unit_space

import dualsparse
from dualsparse import Candidates, InputError, Problem, Sensors
from dualsparse._searches.warm_solver import WarmSolver

GRID = [(x, y) for x in np.linspace(0.1, 0.9, 5) for y in np.linspace(0.1, 0.9, 5)]
SIGMA = 2e-3


def total(solution):
    return sum(abs(piece.integral) for piece in solution.actuators())


def names(solution):
    return sorted(piece.name for piece in solution.actuators())


@pytest.mark.parallel
@pytest.mark.parametrize("most", [1e-3, 4.0])
def test_a_total_is_used_up(most):
    found = dualsparse.fit_budget(reference_problem("A", "lumped", n=16), total=most, refit=True)
    for solution in (found.solution, found.refitted):
        assert 0.998 * most <= total(solution) <= most * (1 + 1e-12)


@pytest.mark.parametrize("most", [0.5, 6.0])
def test_a_total_with_pieces_holds_for_the_refit_too(most):
    problem = reference_problem("N", None, n=16, bounds=None)
    found = dualsparse.fit_budget(problem, pieces=2, total=most, refit=True)
    assert names(found.solution) == ["6,1", "6,6"]
    for solution in (found.solution, found.refitted):
        assert 0.99 * most < total(solution) <= most * (1 + 1e-12)
    penalty = found.solution.objective - found.refitted.objective
    assert penalty == pytest.approx(found.beta * most, rel=1e-4)


@pytest.mark.parametrize("shape", [lambda x: 1 + 5 * x[0], lambda x: 1.0 * (x[0] > 0.1)])
def test_a_shape_multiplies_the_level(shape):
    problem = reference_problem("A", "lumped", n=16)
    found = dualsparse.fit_budget(problem, share=0.2, shape=shape)
    direct = dualsparse.solve(problem.replace(beta=lambda x: found.beta * shape(x)))
    assert direct.objective == pytest.approx(found.solution.objective)
    assert 0.18 < found.solution.support_share <= 0.2


def test_beta_max_with_a_shape():
    problem = reference_problem("A", "lumped", n=16)
    top = problem.beta_max(shape=lambda x: 1 + 5 * x[0])
    levels = (lambda x, f=f: f * top * (1 + 5 * x[0]) for f in (1.001, 0.999))
    assert [s.support_share > 0 for s in dualsparse.path(problem, levels)] == [False, True]
    assert problem.beta_max(shape=lambda x: 1.0 * (x[0] > 0.1)) == np.inf
    with pytest.raises(InputError, match="shape must be finite and not negative"):
        problem.beta_max(shape=-1)


@pytest.mark.parametrize("count", [1, pytest.param(2, marks=pytest.mark.parallel), 3])
def test_candidates_that_tie_are_still_counted_out(count):
    V = unit_space(8, diagonal=DiagonalType.crossed)
    square = squares(V, 8)
    pads = Candidates({f"{i},{j}": square(i, j) for i in (2, 5) for j in (2, 5)})
    problem = Problem(V, target=1.0, alpha=1e-6, beta=0, control_on=pads)
    found = dualsparse.fit_budget(problem, pieces=count, refit=True)
    assert len(names(found.solution)) == len(names(found.refitted)) == count
    if count == 2:
        assert names(found.refitted) in (["2,2", "5,5"], ["2,5", "5,2"])  # opposite pads do best


def test_an_early_compromise_gives_way_to_the_true_sources():
    wells = {"left": (0.375, 0.5), "middle": (0.5, 0.5), "right": (0.625, 0.5)}
    problem = Problem(unit_space(16), target=0, alpha=1e-9, beta=0, control_on=Candidates(wells))
    truth = {"left": 1.0, "middle": -0.2, "right": 0.9}
    # The bounds forbid that middle level, so the best control does without the middle.
    problem = problem.replace(target=dualsparse.evaluate(problem, truth).state, bounds=(0, None))
    first = dualsparse.solve(problem.replace(beta=0.99 * problem.beta_max()))
    assert names(first) == ["middle"]
    found = dualsparse.fit_budget(problem, pieces=2, refit=True)
    assert names(found.refitted) == ["left", "right"]


@cache
def spill(candidates=False):
    """Noisy readings of a unit source at (0.375, 0.625), and the noise in them."""
    V, noise = unit_space(16), np.random.default_rng(3).normal(0, SIGMA, len(GRID))
    wells = {f"{i},{j}": (i / 8, j / 8) for i in range(1, 8) for j in range(1, 8)}
    data = {"alpha": 1e-3, "beta": 0, "bounds": (0, None), "discretization": "lumped"}
    data["observe_on"] = Sensors(GRID, 1 / SIGMA**2)
    problem = Problem(V, target=0.0, control_on=Candidates(wells), **data)
    readings = dualsparse.evaluate(problem, {"3,5": 1.0}).readings + noise
    problem = problem if candidates else Problem(V, target=0.0, **data)
    return problem.replace(target=readings), readings, noise


@pytest.mark.parallel
@pytest.mark.parametrize("candidates", [False, True])
def test_a_source_from_noisy_readings(candidates, monkeypatch):
    problem, readings, _ = spill(candidates)
    levels, trial = [], WarmSolver.trial
    monkeypatch.setattr(
        WarmSolver, "trial", lambda w, level: levels.append(level) or trial(w, level)
    )
    found = dualsparse.fit_noise(problem, refit=True)
    misfit = (((found.solution.readings - readings) / SIGMA) ** 2).sum()
    assert 0.998 <= misfit / (25 + 2 * np.sqrt(50)) <= 1 + 1e-6
    assert len(levels) <= 6
    main = found.refitted.actuators()[0]
    assert main.centroid == pytest.approx((0.375, 0.625), abs=1 / 16)
    assert main.integral == pytest.approx(1, rel=0.1)
    given = dualsparse.fit_noise(problem, shape=problem.visibility())
    assert given.beta == pytest.approx(found.beta, rel=1e-2)


def test_noise_alone_means_no_source_and_a_wrong_model_an_error():
    problem, readings, noise = spill()
    found = dualsparse.fit_noise(problem.replace(target=noise), refit=True)
    assert found.solution.actuators() == found.refitted.actuators() == []
    assert dualsparse.fit_noise(problem, noise=1.0).solution.actuators() == []
    for wrong in (problem.replace(target=-readings), problem.replace(bounds=(0, 0.1))):
        with pytest.raises(InputError, match="model or the noise level is wrong"):
            dualsparse.fit_noise(wrong)


def test_noise_on_a_region_is_the_rms_error():
    V = unit_space(16)
    problem = Problem(V, observe_on=squares(V, 2)(1, 0), **arguments("A", V))
    found = dualsparse.fit_noise(problem, noise=0.3)
    assert 0.2998 < found.solution.rms_error <= 0.3
    assert found.solution.tracking_error == pytest.approx(found.solution.rms_error / 2)
    assert gathered(found.solution.control).any()
    with pytest.raises(InputError, match="needs noise="):
        dualsparse.fit_noise(problem)
