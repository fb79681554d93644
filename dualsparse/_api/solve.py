"""The entry point for solving a problem."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.handle import Handle
from dualsparse._api.outcome import Outcome, answer_of
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.starts import start_from, transferred
from dualsparse._driver.monitor import Monitor
from dualsparse._driver.run import Run
from dualsparse._driver.settings import Settings
from dualsparse._driver.signals import held_signals
from dualsparse._errors import ConvergenceError
from dualsparse._files.checkpoint import Checkpoint
from dualsparse._parallel import all_or_none, require
from dualsparse._profiling import event, single_threaded_blas
from dualsparse._records.report import Iteration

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


def solve[S: Outcome](
    problem: AnyProblem[S],
    method: str = "auto",
    tol: float = 1e-6,
    *,
    start: Any = None,
    max_iterations: int = 10_000,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
    trace: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    petsc_options: Mapping[str, Any] | None = None,
    restart: bool = True,
    inexact: bool = True,
    raise_on_failure: bool = True,
) -> S:
    """Find the optimal control. Call it on every rank.

    Args:
        problem: what to solve.
        method: "auto", "sgs", "sncg", "newton" or "subspace".
        tol: the relative L² error of the control to aim for; if α = 0, the duality gap relative to
            the objective.
        start: a solution of any problem, on this mesh or on another of the same body; or a control
            as for `evaluate`, which is moved inside the bounds.
        max_iterations: the most iterations to take in this call.
        time_limit: seconds after which to stop. It is answered within about a second, or one solve
            of the PDE; the state and the certificate of the last iterate then follow.
        callback: called with each new entry of the history; it may return True to stop.
        progress: whether rank 0 prints how the solve is going.
        trace: whether each entry of the history gets its `objective` and `gap`. That takes a state
            and an adjoint solve an iteration, which `seconds` includes.
        checkpoint: a file to save to, periodically and at the end. If it exists, the solve resumes
            from it and ignores `start`. One that has reached `tol` is returned as it is.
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
    handle = handle_of(problem)
    settings = Settings(
        method=method,
        tol=tol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        callback=callback,
        progress=progress,
        trace=trace,
        checkpoint_interval=checkpoint_interval,
        petsc_options=petsc_options,
        restart=restart,
        inexact=inexact,
        raise_on_failure=raise_on_failure,
    )
    return solve_from(handle, settings, starting_answer(handle, start, petsc_options), checkpoint)


@event("Solve")
@single_threaded_blas()
def solve_from[S: Outcome](
    handle: Handle[S],
    settings: Settings,
    start: Answer | None,
    checkpoint: Any = None,
    is_late: bool = False,
) -> S:
    """A solve that `is_late` takes no step, and ends with the status "time_limit"."""
    comm, model = handle.comm, handle.model
    with held_signals(comm) as signals:
        with all_or_none(comm):
            settings = settings.checked()
        file = None if checkpoint is None else Checkpoint(checkpoint, model)
        resumed = file.saved() if file else None
        if resumed and resumed.report.status == "converged" and resumed.report.tol <= settings.tol:
            return handle.solution(resumed)
        start = resumed or start
        monitor = Monitor(comm, settings, signals, resumed.report.history if resumed else ())
        guess = start_from(start, model) if start else None
        begin, save = partial(handle.optimiser, settings, guess), file.save if file else None
        run = Run(begin, model.system.cost, settings, signals, monitor, save, is_late)
        result = handle.with_solvers(settings.petsc_options, run)
        solution = handle.solution(model.answer(result))
        if solution.status == "interrupted":
            signals.answer()

    if settings.raise_on_failure and not solution.converged:
        raise ConvergenceError(
            f"the solve ended at residual {solution.residual:.1e} (tol {settings.tol:g}) after "
            f"{solution.iterations} iterations: {_EXPLANATIONS[solution.status]}. The error's "
            "`solution` is the last iterate; pass it as start= to go on.",
            solution,
        )
    return solution


def settings_from(options: dict[str, Any]) -> Settings:
    """From keyword arguments of `solve`."""
    bound = inspect.signature(solve).bind(None, **options)
    bound.apply_defaults()
    return Settings(**{f.name: bound.arguments[f.name] for f in dataclasses.fields(Settings)})


@single_threaded_blas()
def starting_answer(handle: Handle, start: Any, petsc_options: Any) -> Answer | None:
    """On the problem's own mesh and space."""
    kinds = set(handle.comm.allgather((start is None, isinstance(start, Outcome))))
    require(handle.comm, len(kinds) == 1, "start must be of the same kind on every rank")
    if start is None:
        return None
    if isinstance(start, Outcome):
        return transferred(answer_of(start), handle.model.layout)
    return handle.answer_for(handle.model.nearest_control(start), petsc_options)
