"""A run in short slots goes on as if it had never stopped, and a finished one stays finished."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from limit_cases import LIMIT_OPTIMA, limit_problem
from reference_cases import OPTIMA, reference_problem, unit_space
from series_cases import series_problem

import dualsparse

VERSION_3 = Path(__file__).parents[1] / "data" / "version3_unfinished.dsp"


def with_sensors():
    points = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    data = {"target": np.sin(5 * points[:, 0]) * points[:, 1], "alpha": 0, "beta": 1e-3}
    return dualsparse.Problem(unit_space(8), observe_on=dualsparse.Sensors(points), **data)


def steady(case, discretization="lumped", n=8, **changes):
    return lambda: reference_problem(case, discretization, n=n, **changes)


# Each leans on another part of the memory.
RUNS = {
    "the proximal steps of a series": (lambda: series_problem("Q", n=6, alpha=0), "auto"),
    "the proximal steps of load cases": (lambda: series_problem("S", n=6, alpha=0), "auto"),
    "the hand-over to Newton": (steady("B", "dual", n=12), "auto"),
    "the ascent in the dual law": (steady("H", "dual", n=24), "newton"),
    "momentum": (steady("A", "dual", alpha=1e-3), "sgs"),
    "continuation": (steady("A", "nodal", alpha=1e-9), "newton"),
    "a basis": (steady("I", alpha=1e-8), "auto"),
    "a basis for sensors": (with_sensors, "auto"),
    "a working set": (steady("N", alpha=0, state_bounds=(None, 0.05)), "auto"),
    "a working set in time": (lambda: limit_problem("warm_up")[0], "auto"),
    "a working set of adjoints": (steady("I", state_bounds=(None, 0.5)), "auto"),
    "an augmented Lagrangian": (steady("B", state_bounds=(None, 0.1)), "auto"),
    "constraints on a free field": (lambda: limit_problem("balanced", 8)[0], "auto"),
}
AS_IF_LARGE = list(RUNS)[-3:]
IN_PARALLEL = {"a basis for sensors", "a working set", *AS_IF_LARGE}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.parallel] * (x in IN_PARALLEL)) for x in RUNS],
)
def test_jobs_of_one_iteration_take_about_as_many_as_one_job(name, shared_path, request):
    if name in AS_IF_LARGE:
        request.getfixturevalue("many_controls")
    build, method = RUNS[name]
    whole = dualsparse.solve(build(), method)
    options = {"checkpoint": shared_path / "run", "time_limit": 0, "raise_on_failure": False}
    for _ in range(round(1.2 * whole.iterations) + 2):
        with build() as problem:
            if (slot := dualsparse.solve(problem, method, **options)).converged:
                break
    assert slot.converged
    assert slot.objective == pytest.approx(whole.objective, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "most"), [("wells", 0), ("warm_up", 0), ("balanced", 8)])
def test_a_long_iteration_is_abandoned_and_nothing_is_lost(name, most, monkeypatch):
    problem, _ = limit_problem(name)
    options = {"raise_on_failure": False, "petsc_options": {"pc_type": "mg"}}
    slot = dualsparse.solve(problem, max_iterations=most, **options)
    with monkeypatch.context() as patch:
        patch.setattr("dualsparse._driver.monitor._LONG", -1)  # every iteration counts as long
        slot = dualsparse.solve(problem, start=slot, time_limit=0, **options)
    assert (slot.status, slot.iterations) == ("time_limit", 0)
    assert slot.objective - LIMIT_OPTIMA[name] <= slot.gap
    finished = dualsparse.solve(problem, start=slot, **options)
    assert finished.objective == pytest.approx(LIMIT_OPTIMA[name], rel=1e-6)


@pytest.mark.parallel
def test_an_unfinished_start_goes_on_too():
    problem, slot = series_problem("Q", n=6, alpha=0), None
    whole = dualsparse.solve(problem)
    for _ in range(whole.iterations + 2):
        slot = dualsparse.solve(problem, start=slot, max_iterations=1, raise_on_failure=False)
        if slot.converged:
            break
    assert slot.converged


@pytest.mark.parametrize(
    ("changes", "options"), [({}, {"tol": 1e-2}), ({}, {"method": "newton"}), ({"beta": 5e-3}, {})]
)
def test_an_unfinished_solve_starts_another(changes, options, many_controls):
    problem = reference_problem("I", "lumped", n=8, state_bounds=(None, 0.5))
    unfinished = dualsparse.solve(problem, max_iterations=5, raise_on_failure=False)
    other = problem.replace(**changes)
    found, tol = dualsparse.solve(other, start=unfinished, **options), options.get("tol", 1e-6)
    assert found.objective == pytest.approx(dualsparse.solve(other).objective, rel=10 * tol)


def test_limits_that_cannot_be_met_are_refused_in_short_slots_too(shared_path, each_route):
    problem = reference_problem(
        "B",
        "lumped",
        n=6,
        bounds=(0, 1),
        state_bounds=(
            lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, 0.1, -np.inf),
            None,
        ),
    )
    with pytest.raises(dualsparse.InputError, match="no control can meet"):
        for _ in range(60):
            dualsparse.solve(
                problem, checkpoint=shared_path / "run", max_iterations=1, raise_on_failure=False
            )


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"time_limit": 0}, {"tol": 1e-3, "method": "sgs"}])
def test_a_finished_checkpoint_stays_finished(options, shared_path):
    problem, file = reference_problem("K", None, n=8), shared_path / "run"
    first = dualsparse.solve(problem, checkpoint=file)
    content = file.read_bytes()
    again = dualsparse.solve(problem, checkpoint=file, **options)
    assert again.converged and again.history == first.history
    assert np.array_equal(again.control.x.array, first.control.x.array)
    assert file.read_bytes() == content


def test_a_tighter_tol_takes_a_finished_checkpoint_further(shared_path):
    problem, file = reference_problem("B"), shared_path / "run"
    rough = dualsparse.solve(problem, tol=1e-1, checkpoint=file)
    tight = dualsparse.solve(problem, tol=1e-8, checkpoint=file)
    assert tight.iterations > rough.iterations
    assert tight.objective == pytest.approx(OPTIMA["B", "dual"][0], rel=1e-7)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_a_version_3_checkpoint_resumes_on_any_ranks(shared_path):
    """It was saved on one rank after 4 iterations, with a basis and a proximal term."""
    problem, file = reference_problem("I", "lumped", n=8, alpha=0), shared_path / "run"
    if MPI.COMM_WORLD.rank == 0:
        file.write_bytes(VERSION_3.read_bytes())
    MPI.COMM_WORLD.Barrier()
    assert dualsparse.load(file, problem).status == "max_iterations"
    resumed = dualsparse.solve(problem, checkpoint=file)
    whole = dualsparse.solve(reference_problem("I", "lumped", n=8, alpha=0))
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)
    assert 4 < resumed.iterations <= whole.iterations + 1
