"""Limits, callbacks, progress and checkpoints, within one process."""

import io
import os
import signal
import sys
from contextlib import redirect_stdout

from mpi4py import MPI

import pytest
from reference_cases import OPTIMA, PATHS, arguments, reference_problem

import dualsparse
from dualsparse import ConvergenceError, InputError

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
IS_LAST = COMM.rank == COMM.size - 1


def solve(problem=None, **options):
    options = {"method": "sgs", "petsc_options": PATHS["multigrid"]} | options
    return dualsparse.solve(problem or reference_problem("A"), **options)


def test_history_and_callback():
    seen = []
    solution = solve(callback=seen.append)
    assert [entry.iteration for entry in seen] == list(range(1, solution.iterations + 1))
    assert [entry.residual for entry in seen] == [entry.residual for entry in solution.history]
    assert seen[-1].residual == solution.residual <= 1e-6 < seen[-2].residual
    for word in ("converged", "objective", "error bound", "no control", "iterations", "time"):
        assert word in repr(solution)


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"max_iterations": 4}, "max_iterations", 4),
        ({"time_limit": 0 if IS_LAST else 1e3}, "time_limit", 1),
        ({"callback": lambda entry: IS_LAST and entry.iteration == 3}, "callback", 3),
    ],
)
def test_a_stop_keeps_the_last_iterate_and_writes_the_checkpoint(
    options, status, iterations, shared_path
):
    problem = reference_problem("A")
    with pytest.raises(ConvergenceError, match=status) as caught:
        solve(problem, checkpoint=shared_path / "run", **options)
    last = caught.value.solution
    assert (last.status, last.iterations, last.converged) == (status, iterations, False)
    assert 0 < last.objective - OPTIMA["A", "dual"][0] <= last.gap
    assert dualsparse.load(shared_path / "run", problem).objective == last.objective

    resumed = solve(problem, checkpoint=shared_path / "run", tol=1e-8)
    assert resumed.history[:iterations] == last.history
    assert resumed.objective == pytest.approx(OPTIMA["A", "dual"][0], rel=1e-7)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.three_ranks
def test_a_signal_to_one_rank_stops_all(number):
    def send(entry):
        if IS_LAST and entry.iteration == 2:
            os.kill(os.getpid(), number)

    before = signal.getsignal(number)
    solution = solve(callback=send, raise_on_failure=False)
    assert (solution.status, solution.iterations) == ("interrupted", 2)
    assert signal.getsignal(number) is before


def test_a_signal_that_comes_too_late_to_stop_the_solve_is_not_swallowed():
    def send(entry):
        if IS_LAST and entry.residual <= 1e-6:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        solve(callback=send)


def test_an_exception_in_one_rank_s_callback_reaches_all_and_loses_nothing(shared_path):
    def faulty(entry):
        if IS_LAST and entry.iteration == 3:
            raise KeyError("mine")

    problem = reference_problem("A")
    with pytest.raises(KeyError, match="mine"):
        solve(problem, callback=faulty, checkpoint=shared_path / "run")
    assert dualsparse.load(shared_path / "run", problem).iterations == 3


def test_an_unreachable_tolerance_ends_soon():
    with pytest.raises(ConvergenceError, match="rounding") as caught:
        solve(method="newton", tol=1e-20)
    assert caught.value.solution.iterations < 100


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"alpha": 1.0001e-4}, "alpha"),
        ({"beta": 1.0001e-3}, "beta"),
        ({"bounds": (-30, None)}, "upper bound"),
        ({"target": 1.0}, "target"),
        ({"source": 1e-3}, "source"),
        ({"discretization": "nodal"}, "discretization"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(changes, named, shared_path):
    problem = reference_problem("A", n=8)
    solve(problem, checkpoint=shared_path / "run")
    content = (shared_path / "run").read_bytes()
    other = dualsparse.Problem(problem.V, **arguments("A", problem.V) | changes)
    with pytest.raises(InputError, match=f"different problem, which differs in: {named}"):
        solve(other, checkpoint=shared_path / "run")
    assert (shared_path / "run").read_bytes() == content


@pytest.mark.parametrize("name", ["file/run", "."])
def test_an_unwritable_checkpoint_is_reported_before_the_solve(name, shared_path):
    (shared_path / "file").touch()
    seen = []
    with pytest.raises(InputError, match="cannot write"):
        solve(checkpoint=shared_path / name, callback=seen.append)
    assert not seen


def test_a_checkpoint_that_cannot_be_written_does_not_cost_the_solution(shared_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.warns(UserWarning, match="was not written.*No space"):
        assert solve(checkpoint=shared_path / "run").converged


def test_silent_by_default(capfd):
    solve()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_on_rank_zero(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    monkeypatch.delenv("OMPI_COMM_WORLD_RANK", raising=False)
    solution = solve(progress=True)
    printed = capsys.readouterr().out
    if COMM.rank:
        assert printed == ""
        return
    assert f"iteration {solution.iterations:4d}" in printed
    assert ("\r" in printed) == ("[" + "#" * 24 + "]" in printed) == is_terminal
    assert (printed.count("\n") == 1) == is_terminal


@pytest.mark.parametrize("ends_with_error", [False, True])
def test_output_that_closes_before_the_last_line_fails_alike_on_all_ranks(
    ends_with_error, shared_path, monkeypatch
):
    def close_output(entry):
        if entry.iteration == 2:
            terminal.close()
            if ends_with_error:
                raise KeyError("mine")

    monkeypatch.delenv("OMPI_COMM_WORLD_RANK", raising=False)
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    problem, file = reference_problem("A"), shared_path / "run"
    with redirect_stdout(terminal), pytest.raises(KeyError if ends_with_error else ValueError):
        solve(problem, progress=True, callback=close_output, max_iterations=2, checkpoint=file)
    assert dualsparse.load(file, problem).iterations == 2


def test_output_that_is_closed_from_the_start_fails_on_all_ranks():
    closed = io.StringIO()
    closed.close()
    with redirect_stdout(closed), pytest.raises(ValueError, match="closed file"):
        solve(progress=True)
