"""The result of a solve."""

import math
import os

from dualsparse._assembly.actuators import Actuator, find_actuators
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.expression import control_expression
from dualsparse._files import export, storage
from dualsparse._pictures import plot
from dualsparse._pictures.units import UnitNames
from dualsparse._records.report import Iteration


class Solution:
    """An optimal control, or the last iterate on the way to one. Made by `solve` and `load`.

    Attributes may be read on any one rank. Methods must be called on every rank.

    Attributes:
        control: the discrete minimiser, inside its bounds and zero off the control nodes.
        state, adjoint: the solutions of the state and adjoint equations for `control`.
        sparse_control: the control with exact zeros where it does not act, and the same integral.
        control_expression: the pointwise optimality condition in UFL; second-order accurate.
        objective: the tracking term plus the discretization's control terms.
        tracking_error: ‖state − target‖ over what is observed.
        gap: the duality gap.
        error_bound: √(2 gap/α), which bounds the L² distance of `control` to the discrete optimum.
        residual: an estimate of that distance, relative to the control's norm.
        support_share: the share of the control region on which `sparse_control` is not zero.
        status: "converged", or what stopped the solve.
        converged, iterations, seconds, history: how it went.
    """

    def __init__(self, answer: Answer) -> None:
        self._answer, nodes, report = answer, answer.layout.nodes, answer.report
        self.control, self.sparse_control, self.state, self.adjoint = (
            nodes.function(getattr(answer.fields, name), name)
            for name in ("control", "sparse_control", "state", "adjoint")
        )
        self.control_expression = control_expression(answer)
        self.support_share = answer.support_share()

        self.objective, self.gap, self.residual = report.objective, report.gap, report.residual
        self.tracking_error = math.sqrt(2 * report.tracking)
        self.error_bound = math.sqrt(2 * report.gap / report.alpha)
        self.status, self.converged = report.status, report.status == "converged"
        self.history: tuple[Iteration, ...] = report.history
        self.iterations, self.seconds = len(report.history), report.seconds

    def actuators(self) -> list[Actuator]:
        """The connected pieces of the support of `sparse_control`, strongest first."""
        return find_actuators(self._answer)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `dualsparse.load` reads on any number of ranks."""
        storage.write(path, self._answer)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the control, sparse control, state and adjoint for ParaView."""
        export.export(self._answer, path)

    def plot(self, path: str | os.PathLike[str], *, units: UnitNames = None) -> None:
        """Draw the target, state, control and convergence into a picture file."""
        plot.plot(self._answer, path, units)

    def __repr__(self) -> str:
        methods = " then ".join(dict.fromkeys(entry.method for entry in self.history))
        outcome = "converged" if self.converged else f"not converged ({self.status})"
        return (
            f"Solution: {outcome}\n"
            f"  objective    {self.objective:.9g}\n"
            f"  error bound  {self.error_bound:.2g} (residual {self.residual:.2g})\n"
            f"  no control   on {1 - self.support_share:.1%} of the control region\n"
            f"  iterations   {self.iterations}{f' ({methods})' if methods else ''}\n"
            f"  time         {self.seconds:.2f} s"
        )


def answer_of(solution: Solution) -> Answer:
    return solution._answer  # noqa: SLF001
