"""One solve: the loop, its stopping rules, its history and its checkpoints."""

import math
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dualsparse._driver.progress import Progress, closing_together
from dualsparse._driver.settings import METHODS, Settings
from dualsparse._driver.signals import Hold
from dualsparse._errors import InputError
from dualsparse._linear.failures import LinearSolveError
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.base import Method, Task
from dualsparse._parallel import all_or_none
from dualsparse._problem.problem import Problem
from dualsparse._problem.signature import problem_signature
from dualsparse._profiling import event
from dualsparse._results.certificate import Certificate, certify, certify_zero
from dualsparse._results.columns import to_columns
from dualsparse._results.report import Iteration, Report
from dualsparse._results.solution import Solution
from dualsparse._system import Point
from dualsparse._zero_control import least_norm, zero_optimum

_NEAR_ROUNDING = 1e-5  # above this residual, a method gets much longer to make progress


class Run:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        checkpoint: Path | None,
        history: tuple[Iteration, ...],
        start: Point | None,
        signals: Hold,
    ) -> None:
        """`history` is that of the run which this one resumes."""
        self._problem, self._settings, self._start = problem, settings, start
        self._checkpoint, self._history = checkpoint, list(history)
        self._comm, self._signals = problem._setup.nodes.comm, signals
        self._shows_progress = settings.progress and self._comm.rank == 0
        self._began = self._saved = time.perf_counter()
        self._earlier_seconds = history[-1].seconds if history else 0.0

    def solve(self, solvers: LinearSolvers) -> Solution:
        self._solvers = solvers
        if solvers.is_fallback:
            with all_or_none(self._comm):  # the output may be a closed pipe
                if self._shows_progress:
                    print("multigrid failed on this problem; using a factorization", flush=True)
        # By a signal from between the solves of a path, or from while multigrid was failing.
        is_interrupted = self._signals.agree()
        solution = self._zero_solution("interrupted" if is_interrupted else "converged")
        if solution is not None:
            self._save(solution)
            return solution
        method = METHODS[self._settings.method](self._task(), self._start)
        progress = Progress(method.residual, self._settings.tol) if self._shows_progress else None
        with closing_together(self._comm, progress):
            status = "interrupted" if is_interrupted else self._iterate(method, progress)
            solution = self._snapshot(method, status)
            self._save(solution)
        return solution

    def _uncontrolled(self, rough: bool) -> Point:
        return self._problem._workspace.uncontrolled(self._problem._system, self._solvers, rough)

    def _zero_solution(self, status: str) -> Solution | None:
        system = self._problem._system
        # Most problems are so far from it that a rough adjoint tells.
        if zero_optimum(system, self._uncontrolled(rough=True), slack=0.2) is None:
            return None
        if (zero := zero_optimum(system, self._uncontrolled(rough=False))) is None:
            return None
        return self._solution(certify_zero(system, zero), zero, 0.0, status)

    def _task(self) -> Task:
        system, settings, start = (
            self._problem._system,
            self._settings,
            self._uncontrolled(rough=True),
        )
        floor = least_norm(system, start, self._solvers.gain)
        return Task(
            system, self._solvers, start, floor, settings.tol, settings.restart, settings.inexact
        )

    def _iterate(self, method: Method, progress: Progress | None) -> str:
        settings = self._settings
        best, best_step, counted = math.inf, 0, 0
        for step in range(settings.max_iterations):
            if method.residual <= settings.tol:
                break
            if method.residual < best:
                best, best_step = method.residual, step
            elif step - best_step > method.patience * (1 if best < _NEAR_ROUNDING else 20):
                if best >= _NEAR_ROUNDING and self._solvers.has_fallback():
                    raise LinearSolveError("the coupled system", "its steps lead nowhere")
                return "stalled"
            with event("Iteration"):
                method.step()
            entry = Iteration(
                len(self._history) + 1,
                method.name,
                float(method.residual),
                method.linear_iterations - counted,
                self._seconds(),
            )
            self._history.append(entry)
            counted = method.linear_iterations
            stop = self._consult(method, entry, progress)
            if stop and method.residual > settings.tol:
                return stop
        return "converged" if method.residual <= settings.tol else "max_iterations"

    def _consult(self, method: Method, entry: Iteration, progress: Progress | None) -> str | None:
        """Settle, in one reduction, all that the ranks may see differently. Returns why to stop."""
        settings, failure, answer = self._settings, None, None
        try:
            if progress is not None:
                progress.update(entry)
            if settings.callback is not None:
                answer = settings.callback(entry)
        except BaseException as error:
            failure = error
        now = time.perf_counter()
        stops = {
            "interrupted": bool(self._signals.pending),
            "time_limit": settings.time_limit is not None
            and now - self._began >= settings.time_limit,
            "callback": answer is True or answer is np.True_,
        }
        is_due = now - self._saved >= settings.checkpoint_interval
        flags = np.array([failure is not None, is_due, *stops.values()], dtype=np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
        failed, is_due, *stopping = flags

        if self._checkpoint is not None and (failed or is_due):
            self._save(self._snapshot(method, "running"))
        if failed:
            with all_or_none(self._comm):
                if failure is not None:
                    raise failure
        return next((name for name, flag in zip(stops, stopping, strict=True) if flag), None)

    def _seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._began

    def _snapshot(self, method: Method, status: str) -> Solution:
        system, tol = self._problem._system, self._settings.tol
        certificate = certify(system, self._solvers, method.control, method.point, tol)
        return self._solution(certificate, method.point, method.residual, status)

    def _solution(
        self, certificate: Certificate, point: Point, residual: float, status: str
    ) -> Solution:
        problem = self._problem
        seconds, history = self._comm.bcast((self._seconds(), tuple(self._history)))
        report = Report(
            alpha=problem.alpha,
            discretization=problem.discretization,
            tol=self._settings.tol,
            status=status,
            residual=float(residual),
            objective=float(certificate.objective),
            tracking=float(certificate.tracking),
            gap=float(certificate.gap),
            seconds=seconds,
            history=history,
            signature=problem_signature(problem._setup, problem._system),
        )
        return Solution(problem, to_columns(problem, certificate, point), report)

    def _save(self, solution: Solution) -> None:
        if self._checkpoint is None:
            return
        try:
            solution.save(self._checkpoint)
        except (OSError, InputError) as error:
            # A full disk should cost the checkpoint, not the run.
            warnings.warn(f"checkpoint {self._checkpoint} was not written: {error}", stacklevel=2)
        self._saved = time.perf_counter()
