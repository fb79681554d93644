"""Saved series and their checkpoints, on any number of ranks."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from independent_qp import gathered
from reference_cases import reference_problem, unit_space
from series_cases import SERIES_OPTIMA, TIMES, bump, series_problem

import dualsparse

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]


def wells(comm=MPI.COMM_WORLD, n=8):
    """With all that the file format has for a series."""
    return dualsparse.TransientProblem(
        unit_space(n, comm=comm),
        times=[0, 0.1, 0.15, 0.4],
        control_on=dualsparse.Candidates({"west": (0.3, 0.5), "east": (0.7, 0.4)}),
        target=[bump(0.3, 0.5, 0.3), 0.0, bump(0.7, 0.5, 0.3)],
        alpha=1e-4,
        beta=1e-3,
        bounds=(None, [1.0, 2.0, None]),
        state_bounds=(None, 0.8),
        bcs=[],
    )


def assert_same(loaded, series):
    assert (loaded.objective, loaded.gap) == (series.objective, series.gap)
    assert loaded.history == series.history
    assert np.array_equal(loaded.times, series.times)
    for ours, theirs in zip(loaded, series, strict=True):
        assert ours.levels == theirs.levels
        for name in ("control", "sparse_control", "state", "adjoint"):
            assert np.array_equal(gathered(getattr(ours, name)), gathered(getattr(theirs, name)))


@pytest.mark.parametrize("case", ["P", "Q", "S", "wells"])
def test_a_series_comes_back_whole(case, shared_path):
    problem = wells() if case == "wells" else series_problem(case, 8)
    series = dualsparse.solve(problem)
    series.save(shared_path / "run.dsp")
    loaded = dualsparse.load(shared_path / "run.dsp", problem)
    assert_same(loaded, series)
    assert loaded.actuators() == series.actuators()


@pytest.mark.three_ranks
@pytest.mark.parametrize("n", [1, 8])
def test_one_rank_and_many_read_each_others_files(n, shared_path):
    world, alone, together = MPI.COMM_WORLD, wells(MPI.COMM_SELF, n), wells(n=n)
    series = dualsparse.solve(together)
    series.save(shared_path / "many.dsp")
    read_alone = dualsparse.load(shared_path / "many.dsp", alone)
    assert_same(read_alone, series)
    if world.rank == 0:
        read_alone.save(shared_path / "one.dsp")
    world.Barrier()
    assert_same(dualsparse.load(shared_path / "one.dsp", together), series)


def test_files_of_version_2_still_load():
    """Both were saved on three ranks."""
    data = Path(__file__).parents[1] / "data"
    for name, problem in [("series", wells()), ("steady", reference_problem("N", None, 8))]:
        loaded, solved = (
            dualsparse.load(data / f"version2_{name}.dsp", problem),
            dualsparse.solve(problem),
        )
        assert loaded.converged
        assert loaded.objective == pytest.approx(solved.objective, rel=1e-6)
        for candidate, level in solved.levels.items():
            assert loaded.levels[candidate] == pytest.approx(level, rel=1e-4, abs=1e-6)
        again = dualsparse.evaluate(problem, loaded.levels)
        ours, theirs = (each[-1] if name == "series" else each for each in (loaded, again))
        assert np.allclose(gathered(ours.state), gathered(theirs.state), atol=1e-7)


@pytest.mark.parametrize("method", ["newton", "sgs", "subspace"])
def test_a_checkpoint_resumes(method, shared_path):
    problem, file = series_problem("Q"), shared_path / "run.dsp"
    first = dualsparse.solve(
        problem, method, checkpoint=file, max_iterations=3, raise_on_failure=False
    )
    resumed = dualsparse.solve(problem, method, checkpoint=file)
    assert (first.converged, resumed.history[:3]) == (False, first.history)
    assert resumed.objective == pytest.approx(SERIES_OPTIMA["Q"][0], rel=1e-7)


def test_a_file_of_another_series_is_told_apart(shared_path):
    file = shared_path / "run.dsp"
    dualsparse.solve(series_problem("Q", 8)).save(file)
    with pytest.warns(UserWarning, match="differs in: sparsity$"):
        dualsparse.load(file, series_problem("P", 8))
    with pytest.warns(UserWarning, match="differs in: times"):
        assert dualsparse.load(file, series_problem("Q", 8, times=TIMES + 1)).times[-1] == 1
    for other, has in [
        (series_problem("Q", 8, times=TIMES[:5]), "4 time steps"),
        (series_problem("S", 8), "2 load cases"),
        (reference_problem("A", n=8), "one steady state"),
    ]:
        with pytest.raises(dualsparse.InputError, match=f"8 time steps, but the problem has {has}"):
            dualsparse.load(file, other)
