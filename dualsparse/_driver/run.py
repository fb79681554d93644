"""One solve: the loop, its checkpoints and the certificate."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from dualsparse._discrete.costs.base import Cost
from dualsparse._driver.loop import iterate
from dualsparse._driver.monitor import Monitor
from dualsparse._driver.optimiser import Optimiser
from dualsparse._driver.progress import Progress, announce, closing_together
from dualsparse._driver.settings import Settings
from dualsparse._driver.signals import Hold
from dualsparse._linear.poll import Abandoned
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import all_or_none
from dualsparse._petsc.failures import LinearSolveError
from dualsparse._records.report import Report
from dualsparse._records.result import Result


@dataclass(frozen=True)
class Run:
    """Calling it solves. It is called again, with other solvers, if multigrid fails."""

    begin: Callable[[LinearSolvers], Optimiser]
    cost: Cost
    settings: Settings
    signals: Hold
    monitor: Monitor
    save: Callable[[Result], None] | None  # writes a checkpoint
    is_late: bool  # whether earlier solves of a search have used up the time

    def __call__(self, solvers: LinearSolvers) -> Result:
        comm, settings = solvers.operators.comm, self.settings
        shows_progress = settings.progress and comm.rank == 0
        with all_or_none(comm):  # the output may be a closed pipe
            if shows_progress:
                announce(solvers.is_fallback, int(solvers.sizes.unknowns))
        # By a signal from between the solves of a path, or from while multigrid was failing.
        stop = "interrupted" if self.signals.agree() else "time_limit" if self.is_late else None
        with ExitStack() as held:
            held.callback((method := self.begin(solvers)).destroy)
            progress = Progress(method.residual, settings.tol) if shows_progress else None
            held.enter_context(closing_together(comm, progress))
            return self._saved(method, stop or self._iterate(method, solvers, progress))

    def _iterate(self, method: Optimiser, solvers: LinearSolvers, progress: Progress | None) -> str:
        def checkpoint() -> None:
            if self.save is not None:
                self._saved(method, "running")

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

    def _saved(self, method: Optimiser, status: str) -> Result:
        cost, certificate, point = self.cost, method.certificate(), method.point
        seconds, history = self.monitor.shared_record()
        report = Report(
            alpha=cost.alpha,
            discretization=cost.name,
            tol=self.settings.tol,
            status=status,
            residual=float(method.residual),
            objective=float(certificate.objective),
            tracking=float(certificate.tracking),
            gap=float(certificate.gap),
            seconds=seconds,
            history=history,
            linear_solver=method.solvers.state.name,
        )
        u, y, p = certificate.u, certificate.y, certificate.p
        memory = {} if status in ("converged", "stalled") else method.memory
        result = Result(u, cost.sparse(u, point.lam), y, p, point, report, memory)
        if self.save is not None:
            self.save(result)
        return result
