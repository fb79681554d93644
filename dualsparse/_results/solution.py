"""The result of a solve."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._files import export, plot, storage
from dualsparse._parallel import Array, global_max, global_sum
from dualsparse._results.actuators import Actuator, find_actuators
from dualsparse._results.report import Iteration, Report

if TYPE_CHECKING:
    from dualsparse._problem.problem import Problem


class Solution:
    """An optimal control, or the last iterate on the way to one. Made by `solve` and `load`.

    Attributes may be read on any one rank. Methods must be called on every rank.

    Attributes:
        control: the discrete minimiser, inside its bounds and zero off the control nodes.
        state, adjoint: the solutions of the state and adjoint equations for `control`.
        sparse_control: clip(soft(adjoint, β)/α) at the control nodes, with exact zeros.
        control_expression: the same formula in UFL, which is second-order accurate.
        objective: the tracking term plus the discretization's control terms.
        tracking_error: ‖state − target‖ over what is observed.
        gap: the duality gap.
        error_bound: √(2 gap/α), which bounds the L² distance of `control` to the discrete optimum.
        residual: an estimate of that distance, relative to the control's norm.
        support_share: the share of the control region on which `sparse_control` is not zero.
        status: "converged", or what stopped the solve.
        converged, iterations, seconds, history: how it went.
    """

    def __init__(self, problem: Problem, columns: dict[str, Array], report: Report) -> None:
        # Nothing kept here refers to a PETSc object, so the problem's memory can go.
        setup = problem._setup
        self._nodes, self._region, self._observation = setup.nodes, setup.control, setup.observation
        self._weights, self._target = setup.weights, problem._target
        self._columns, self._report = columns, report

        self.control, self.sparse_control, self.state, self.adjoint = (
            self._nodes.function(columns[name], name)
            for name in ("control", "sparse_control", "state", "adjoint")
        )
        self.control_expression = self._pointwise_formula()
        support = self._weights @ (columns["sparse_control"] != 0)
        support, region = global_sum(self._nodes.comm, support, self._weights.sum())
        self.support_share = float(support / region)

        self.objective, self.gap, self.residual = report.objective, report.gap, report.residual
        self.tracking_error = math.sqrt(2 * report.tracking)
        self.error_bound = math.sqrt(2 * report.gap / report.alpha)
        self.status, self.converged = report.status, report.status == "converged"
        self.history: tuple[Iteration, ...] = report.history
        self.iterations, self.seconds = len(report.history), report.seconds

    def _pointwise_formula(self) -> ufl.core.expr.Expr:
        comm, alpha, columns = self._nodes.comm, self._report.alpha, self._columns
        mesh, inside = self._nodes.V.mesh, self._region.touched
        # Interpolating an infinite bound would give NaN; one that is never reached serves as well.
        finite = np.nan_to_num([columns["lower"], columns["upper"]], posinf=0, neginf=0)
        far = 2 * global_max(comm, np.abs(np.r_[columns["adjoint"] / alpha, finite.ravel()]))

        def coefficient(name: str) -> fem.Constant | fem.Function:
            values = np.nan_to_num(columns[name], posinf=far, neginf=-far)
            largest = global_max(comm, values[inside], -math.inf)
            if largest == -global_max(comm, -values[inside], -math.inf):
                return fem.Constant(mesh, largest)
            return self._nodes.function(values, name)

        beta, lower, upper = map(coefficient, ("beta", "lower", "upper"))
        soft = self.adjoint - ufl.max_value(-beta, ufl.min_value(self.adjoint, beta))
        formula = ufl.max_value(lower, ufl.min_value(soft / fem.Constant(mesh, alpha), upper))
        if self._region.of_cells and not self._region.is_domain:
            return self._region.indicator * formula
        return formula

    def actuators(self) -> list[Actuator]:
        """The connected pieces of the support of `sparse_control`, strongest first."""
        signs = np.sign(self._columns["sparse_control"])
        return find_actuators(self._region, signs, self._columns["control"], self._weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `dualsparse.load` reads on any number of ranks."""
        storage.write(path, self._nodes, self._columns, self._report)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the control, sparse control, state and adjoint for ParaView."""
        export.export(self, path)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the target, state, control and convergence into a picture file."""
        plot.plot(self, path)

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
