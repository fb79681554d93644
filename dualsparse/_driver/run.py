"""One solve: the zero test, the loop and the certificate, in that order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from dualsparse._discrete.system import Point, System
from dualsparse._driver.certificate import Certificate, Certifier, certify_zero
from dualsparse._driver.loop import iterate
from dualsparse._driver.monitor import Monitor
from dualsparse._driver.progress import Progress, announce, closing_together
from dualsparse._driver.resumption import memory_of, resume
from dualsparse._driver.settings import Settings
from dualsparse._driver.signals import Hold
from dualsparse._driver.zero_control import zero_optimum
from dualsparse._linear.poll import Abandoned
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.base import Method, Task
from dualsparse._methods.plan import build_method
from dualsparse._methods.scales import scales_of
from dualsparse._parallel import all_or_none
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._records.report import Report
from dualsparse._records.result import Result, Start


@dataclass(frozen=True)
class Run:
    """Calling it solves. It is called again, with other solvers, if multigrid fails."""

    system: System
    settings: Settings
    start: Start | None
    signals: Hold
    monitor: Monitor
    save: Callable[[Result], None] | None  # writes a checkpoint
    is_late: bool  # whether earlier solves of a search have used up the time

    def __call__(self, solvers: LinearSolvers) -> Result:
        comm, settings = self.system.operators.comm, self.settings
        shows_progress = settings.progress and comm.rank == 0
        with all_or_none(comm):  # the output may be a closed pipe
            if shows_progress:
                announce(solvers.is_fallback, int(solvers.sizes.unknowns))
        # By a signal from between the solves of a path, or from while multigrid was failing.
        stop = "interrupted" if self.signals.agree() else "time_limit" if self.is_late else None
        if (zero := self._zero_optimum(solvers)) is not None:
            status = stop or "converged"
            return self._saved(self._result(certify_zero(self.system, zero), zero, 0.0, status))

        certifier = Certifier(self.system, solvers, settings.tol)
        task = task_of(self.system, solvers, settings, certifier)
        method = build_method(settings.method, task, resume(self.start, solvers, settings))
        progress = Progress(method.residual, settings.tol) if shows_progress else None
        with closing_together(comm, progress):
            snapshot = partial(self._snapshot, method, solvers, certifier)
            return self._saved(snapshot(stop or self._iterate(method, solvers, progress, snapshot)))

    def _zero_optimum(self, solvers: LinearSolvers) -> Point | None:
        system = self.system
        # Most problems are so far from it that a rough adjoint tells.
        if zero_optimum(system, solvers.uncontrolled(system, rough=True), slack=0.2) is None:
            return None
        return zero_optimum(system, solvers.uncontrolled(system))

    def _iterate(
        self,
        method: Method,
        solvers: LinearSolvers,
        progress: Progress | None,
        snapshot: Callable[[str], Result],
    ) -> str:
        def checkpoint() -> None:
            if self.save is not None:
                self.save(snapshot("running"))

        after_step = self.monitor.watch(method, progress, checkpoint)
        try:
            with solvers.poll.asking(self.monitor.is_overdue):
                status = iterate(
                    method, self.settings.tol, self.settings.max_iterations, after_step
                )
        except Abandoned:
            return "interrupted" if self.signals.agree() else "time_limit"
        if status == "lost" and solvers.has_fallback():
            raise LinearSolveError("the coupled system", "its steps lead nowhere")
        return "stalled" if status == "lost" else status

    def _snapshot(
        self, method: Method, solvers: LinearSolvers, certifier: Certifier, status: str
    ) -> Result:
        result = self._result(certifier(method), method.point, method.residual, status)
        if status in ("converged", "stalled"):
            return result
        return replace(result, memory=memory_of(method, solvers, self.settings))

    def _result(
        self, certificate: Certificate, point: Point, residual: float, status: str
    ) -> Result:
        cost, (seconds, history) = self.system.cost, self.monitor.shared_record()
        report = Report(
            alpha=cost.alpha,
            discretization=cost.name,
            tol=self.settings.tol,
            status=status,
            residual=float(residual),
            objective=float(certificate.objective),
            tracking=float(certificate.tracking),
            gap=float(certificate.gap),
            seconds=seconds,
            history=history,
        )
        u = certificate.u
        return Result(u, cost.sparse(u, point.lam), certificate.y, certificate.p, point, report)

    def _saved(self, result: Result) -> Result:
        if self.save is not None:
            self.save(result)
        return result


def task_of(
    system: System, solvers: LinearSolvers, settings: Settings, certifier: Certifier
) -> Task:
    uncontrolled = solvers.uncontrolled(system, rough=True)
    scales = scales_of(system, solvers, uncontrolled)
    switches = settings.tol, settings.restart, settings.inexact
    return Task(system, solvers, uncontrolled, scales, *switches, certifier.objective_and_gap)
