"""What the result of a solve offers, whether it has one state or a series of them."""

import math
import os
from typing import Any

import numpy as np

from dualsparse._assembly.actuators import Actuator, find_actuators
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.constraint import RowValues
from dualsparse._discrete.constraints import RAMP
from dualsparse._files import export, spreadsheet, storage
from dualsparse._pictures import plot
from dualsparse._pictures.units import UnitNames
from dualsparse._records.report import Iteration


class Outcome:
    """Attributes may be read on any one rank. Methods must be called on every rank.

    Attributes:
        objective: the tracking term plus the discretization's control terms.
        tracking_error: ‖state − target‖ over what is observed.
        rms_error: the root mean square of state − target there, with the sensors' weights.
        violation: the most by which the state breaks `state_bounds` at a node.
        constraints: for each by name, its `value`, `price`, `lower` and `upper`.
        gap: the duality gap; for a nonlinear state, that of the last linearized problem.
        error_bound: √(2 gap/α), which bounds the L² distance of the control to the discrete
            optimum. It is infinite if α = 0, if the control breaks a limit, or with `unknown`.
        residual: an estimate of that distance, relative to the control's norm. If α = 0, the gap
            relative to the objective.
        support_share: the share of the control region on which `sparse_control` is not zero.
        status: "converged", "evaluated", or what stopped the solve.
        linear_solver: what solved the PDE, "multigrid", "factorization" or your `pc_type`.
        converged, iterations, seconds, history: how it went.
    """

    def __init__(self, answer: Answer) -> None:
        self._answer, report = answer, answer.report
        self.support_share, self._norm = answer.support_share(), answer.control_norm()
        self._state_bound_prices = answer.state_bound_prices()
        # One rank may print the summary alone, and could not count the actuators then.
        self._actuators = find_actuators(answer) if answer.layout.nodes.comm.size > 1 else None

        self.objective, self.gap, self.residual = report.objective, report.gap, report.residual
        self.tracking_error = math.sqrt(2 * report.tracking)
        self.rms_error = answer.rms_error
        self.violation = report.violation
        self.constraints = {name: x.shown() for name, x in answer.rows.items() if name != RAMP}
        # A control that breaks a limit can beat the optimum from any distance.
        has_bound = report.alpha and not (answer.breaks_limits or answer.is_nonlinear)
        self.error_bound = math.sqrt(2 * report.gap / report.alpha) if has_bound else math.inf
        self.status, self.converged = report.status, report.status == "converged"
        self.history: tuple[Iteration, ...] = report.history
        self.iterations, self.seconds = len(report.history), report.seconds
        self.linear_solver = report.linear_solver

    def actuators(self) -> list[Actuator]:
        """The candidates in use, or the connected pieces of `sparse_control`; strongest first."""
        if self._actuators is None:
            self._actuators = find_actuators(self._answer)
        return list(self._actuators)

    def table(self, path: str | os.PathLike[str]) -> None:
        """Write the actuators as CSV: name, centroid, size and integral, strongest first.

        A series has a column of integrals for each step or case. Pieces without a name are
        numbered. A name that a spreadsheet might take for a number, a date or a formula begins with
        an apostrophe.
        """
        spreadsheet.write(path, self._answer, self.actuators())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `dualsparse.load` reads on any number of ranks."""
        storage.write(path, self._answer)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the control, sparse control, state, adjoint and any `observe_via` for ParaView.

        The values are those at the vertices. A series plays in time, and has the amplitude too.
        Load cases count as times 0, 1, 2.
        """
        export.export(self._answer, path)

    def to_pyvista(self) -> Any:
        """A `pyvista.UnstructuredGrid` with the fields of `export`. Every rank gets all of it.

        For a series, each field but the amplitude has one column a step; a vector has three.
        """
        return export.to_pyvista(self._answer)

    def plot(
        self,
        path: str | os.PathLike[str],
        *,
        units: UnitNames = None,
        exaggeration: float | None = None,
    ) -> None:
        """Draw the target, state, control and convergence into a picture file.

        For a series: the placement, the schedules and a few steps; or, for a .gif, an animation.

        Args:
            path: its suffix chooses the format.
            units: labels, by "length", "state", "observed", "control" and "time".
            exaggeration: the factor on the displacement of the deformed body. Default: a round one
                that shows it well. Give 0 if the state's vector is no displacement.
        """
        plot.plot(self._answer, path, units, exaggeration)

    def __repr__(self) -> str:
        methods = " then ".join(dict.fromkeys(entry.method for entry in self.history))
        is_complete = self.status in ("converged", "evaluated")
        outcome = self.status if is_complete else f"not converged ({self.status})"
        bound = f"{self.error_bound:.2g}"
        if self._norm:
            bound = f"{self.error_bound / self._norm:.2g} of the control's norm"
        if not self._answer.report.alpha:
            bound = f"none, as alpha is 0; the gap is {self.gap:.2g}"
        if self._answer.is_nonlinear:
            outcome += " to a local optimum" * self.converged
            bound = f"none, as the state is nonlinear; the linearized gap is {self.gap:.2g}"
        is_given = self.status == "evaluated"
        accuracy = f"  error bound  {bound} (residual {self.residual:.2g})\n"
        if is_given:  # it has no tol to meet, and a nonlinear problem no bound
            accuracy = f"  gap          {self.gap:.2g}; the optimum is at most this much lower\n"
            accuracy *= not self._answer.is_nonlinear
        limits = [f"  violation    {self.violation:.3g}\n"] * bool(self.violation)
        limits += [
            f"  {name:<12} binds at the price {price:.3g}\n"
            for name, price in self._state_bound_prices.items()
        ]
        limits += [_describe(*entry, is_given) for entry in self._answer.rows.items()]
        return (
            f"{type(self).__name__}: {outcome}\n"
            f"  objective    {self.objective:.9g}\n"
            f"{accuracy}{''.join(limits)}"
            f"  actuators    {len(self.actuators())}\n"
            f"  no control   on {max(1 - self.support_share, 0):.1%} of the control region\n"
            f"  iterations   {self.iterations}{f' ({methods})' if methods else ''}\n"
            f"  time         {self.seconds:.2f} s"
        )


def _describe(name: str, rows: RowValues, is_given: bool) -> str:
    """A line of the summary. A control that `is_given` has no prices to tell what binds."""
    free = "within its limits" if is_given else "free"
    binding, price = np.count_nonzero(rows.multipliers), np.abs(rows.multipliers).max()
    if name == RAMP:
        text = free if is_given else f"binds in {binding} of {rows.values.size} changes"
    elif rows.is_single:
        text = f"{rows.values[0]:.6g}, " + (f"binds at the price {price:.3g}" if price else free)
    else:
        text = f"{rows.values.min():.6g} to {rows.values.max():.6g}, "
        count = f"{binding} of {rows.values.size}"
        text += f"binds in {count} at prices up to {price:.3g}" if price else free
    if rows.is_broken:
        excess = np.maximum(rows.values - rows.upper, rows.lower - rows.values).max()
        text = text.removesuffix(free).removesuffix(", ")
        text += "; " * bool(text) + f"breaks its limit by {excess:.3g}"
    return f"  {name or 'ramp':<12} {text}\n"


def answer_of(solution: Outcome) -> Answer:
    return solution._answer  # noqa: SLF001
