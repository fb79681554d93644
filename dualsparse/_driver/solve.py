"""The entry point for solving a problem."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from dualsparse._driver.load import resume
from dualsparse._driver.run import Run
from dualsparse._driver.settings import Settings, check_problem
from dualsparse._driver.signals import Hold, held_signals
from dualsparse._errors import ConvergenceError, InputError
from dualsparse._files.paths import writable_path
from dualsparse._parallel import all_or_none, on_root
from dualsparse._problem.checks import same_nodes
from dualsparse._problem.problem import Problem
from dualsparse._profiling import event, single_threaded_blas
from dualsparse._results.columns import to_point
from dualsparse._results.report import Iteration
from dualsparse._results.solution import Solution

_EXPLANATIONS = {
    "max_iterations": 'max_iterations was reached. Raise it, or use method="auto" or "newton"',
    "stalled": (
        "the residual has stopped falling. If it is small, rounding error is the cause, so raise "
        'tol; if not, try another method, a larger alpha or petsc_options={"pc_type": "lu"}'
    ),
    "time_limit": "time_limit was reached",
    "interrupted": "a signal interrupted it",
    "callback": "the callback stopped it",
}


@event("Solve")
@single_threaded_blas()
def solve(
    problem: Problem,
    method: str = "auto",
    tol: float = 1e-6,
    *,
    start: Solution | None = None,
    max_iterations: int = 10_000,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    petsc_options: Mapping[str, Any] | None = None,
    restart: bool = True,
    inexact: bool = True,
    raise_on_failure: bool = True,
) -> Solution:
    """Find the optimal control. Call it on every rank.

    Args:
        problem: what to solve.
        method: "auto", "sgs", "sncg" or "newton".
        tol: the relative L² error of the control to aim for.
        start: a solution on the same mesh to start from, of this problem or another.
        max_iterations: the most iterations to take in this call.
        time_limit: seconds after which to stop, at the end of an iteration.
        callback: called with each new entry of the history; it may return True to stop.
        progress: whether rank 0 prints how the solve is going.
        checkpoint: a file to save to, periodically and at the end. If it exists, the solve resumes
            from it and ignores `start`.
        checkpoint_interval: seconds between checkpoints.
        petsc_options: options for the PDE solver, as for DOLFINx's `LinearProblem`. `pc_type`
            "lu" selects factorizations throughout, and "gamg" multigrid.
        restart: whether "sgs" and "sncg" reset their momentum when it points uphill.
        inexact: whether inner solves are only as accurate as the iteration needs. With `restart`
            and `inexact` off, the algorithms run as published.
        raise_on_failure: if False, return the last iterate instead of raising.

    Raises:
        InputError: for a bad argument or an unusable checkpoint.
        ConvergenceError: if the solve stops short of `tol`, with the last iterate as `solution`;
            and always if a linear solver fails.
    """
    check_problem(problem)
    comm = problem._setup.nodes.comm
    settings = Settings(
        method=method,
        tol=tol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        callback=callback,
        progress=progress,
        checkpoint_interval=checkpoint_interval,
        restart=restart,
        inexact=inexact,
    )
    with held_signals(comm) as signals:
        with all_or_none(comm):
            settings = settings.checked()
            _check_start(problem, start)
        run = _prepare(problem, settings, start, checkpoint, signals)
        solution = problem._workspace.with_solvers(petsc_options, run.solve)
        if solution.status == "interrupted":
            signals.answer()

    if raise_on_failure and not solution.converged:
        raise ConvergenceError(
            f"the solve ended at residual {solution.residual:.1e} (tol {tol:g}) after "
            f"{solution.iterations} iterations: {_EXPLANATIONS[solution.status]}. The error's "
            "`solution` is the last iterate; pass it as start= to go on.",
            solution,
        )
    return solution


def _prepare(
    problem: Problem,
    settings: Settings,
    start: Solution | None,
    checkpoint: str | os.PathLike[str] | None,
    signals: Hold,
) -> Run:
    """The run from the checkpoint, if there is one, or else from `start`."""
    comm = problem._setup.nodes.comm
    history: tuple[Iteration, ...] = ()
    file = None if checkpoint is None else writable_path(comm, checkpoint)
    if file is not None and on_root(comm, file.exists):
        start = resume(file, problem)
        history = start.history
    point = (
        None if start is None else to_point(problem, start._columns, start._report.discretization)
    )
    ended_with_newton = start and start.history and start.history[-1].method == "newton"
    if settings.method == "auto" and ended_with_newton:
        settings = replace(settings, method="newton")  # sGS has been found slow here already
    return Run(problem, settings, file, history, point, signals)


def _check_start(problem: Problem, start: Any) -> None:
    if start is None:
        return
    if not isinstance(start, Solution):
        raise InputError(f"start must be a Solution, not {type(start).__name__}")
    if not same_nodes(problem.V, start.control.function_space):
        raise InputError(
            "start is a solution on another mesh object; if the meshes are alike, save it and "
            "load it for this problem"
        )
