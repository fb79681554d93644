"""Does the solver converge as the theory says? Four experiments, as Markdown tables and a picture.

1. The control's L2 error against the mesh size h, in 2D and 3D, on a problem with a known optimum.
2. That error against alpha, beside the a priori bound C (h/alpha + h^2/alpha^1.5).
3. How far the two discrete L1 norms are from the true one.
4. Iterations against h.

--size is the finest 2D mesh; the finest 3D mesh has a quarter as many cells a side.

    python demos/convergence.py --size 256
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import parse, parser, plain_errors, say
from dolfinx import fem, mesh
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dualsparse import gallery, norms, solve

comm = MPI.COMM_WORLD
DISCRETIZATIONS = ("dual", "nodal", "lumped")

type Row = dict[str, float]  # a value for each column
type Table = dict[float, Row]  # a row for each 1/h, or for each alpha


def control_errors(n: int, dim: int) -> Row:
    """1. The optimum has kinks, which no P1 function on the mesh can follow.

    That limits `control` to the order 3/2; the theory promises 1. `control_expression` applies the
    optimality condition to the discrete adjoint, so its kinks may lie inside cells.
    """
    controls, expressions = {}, {}
    for name in DISCRETIZATIONS:
        exact = gallery.manufactured(n, dim, discretization=name)
        with exact.problem as problem:
            solution = solve(problem)
        controls[name] = exact.control_error(solution.control)
        expressions[f"{name}, expression"] = exact.control_error(solution.control_expression)
    return controls | expressions


def errors_and_bound(n: int, alpha: float) -> Row:
    """2. The constant C depends on the data, so a fair test keeps them bounded as alpha falls.

    With beta fixed they tend to a limit, while the optimum steepens towards a control with jumps.
    Its quasi-interpolant shows how much of the error comes from that steepness alone.
    """
    row = {}
    for name in DISCRETIZATIONS:
        exact = gallery.manufactured(n, alpha=alpha, beta=1e-3, discretization=name)
        with exact.problem as problem:
            row[name] = exact.control_error(solve(problem).control)
            interpolant = norms.quasi_interpolate(problem.V, exact.control)
    row["quasi-interpolant"] = exact.control_error(interpolant)
    return row | {"bound": (1 / n) / alpha + (1 / n) ** 2 / alpha**1.5}


def norm_gaps(n: int) -> Row:
    """3. The paper bounds the gaps by C h |z|_H1 for the nodal norm and C h² |z|_H1 for its own.

    Try a smooth z, and one that changes sign from each column of nodes to the next.
    """
    z = fem.Function(fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1)))
    h1_square = fem.form((z**2 + ufl.grad(z) ** 2) * ufl.dx)
    row = {}
    for name, formula in {
        "smooth": lambda x: np.sin(np.pi * x[:2]).prod(axis=0) * (x[0] ** 2 + x[1] - 0.7),
        "zigzag": lambda x: np.cos(n * np.pi * x[0]) / n,
    }.items():
        z.interpolate(formula)
        h1_norm = np.sqrt(comm.allreduce(fem.assemble_scalar(h1_square)))
        exact = norms.exact_l1(z)
        row[f"dual, {name}"] = (exact - norms.dual_l1(z)) / h1_norm
        row[f"nodal, {name}"] = (norms.nodal_l1(z) - exact) / h1_norm
    return row


def iterations(n: int) -> Row:
    """4. The methods work in the norms of the function spaces, so h should hardly matter."""
    with gallery.waves(n, alpha=1e-4) as problem:
        published = solve(problem, "sgs", restart=False, inexact=False)
        row: Row = {"sgs as published": published.iterations}
        return row | {name: solve(problem, name).iterations for name in ("sgs", "sncg", "newton")}


def halvings(finest: int, coarsest: int) -> list[int]:
    return [finest // 2**k for k in reversed(range((finest // coarsest).bit_length()))]


@dataclass
class Study:
    """A table of results, which can print itself and draw itself."""

    title: str
    table: Table
    variable: str = "1/h"
    orders: tuple[int, ...] = ()  # the slopes to draw for comparison
    style: str = ".2e"

    def __post_init__(self) -> None:
        self.x, rows = np.array(list(self.table)), list(self.table.values())
        self.columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def markdown(self) -> str:
        lines = [[self.variable, *self.columns], ["---:"] * (1 + len(self.columns))]
        label = "g" if self.variable == "1/h" else ".0e"
        for x, row in self.table.items():
            lines.append([format(x, label), *(format(v, self.style) for v in row.values())])
        if self.orders:  # least squares over the three finest meshes
            logs = np.log(list(self.columns.values())).T
            slopes = np.polyfit(-np.log(self.x[-3:]), logs[-3:], 1)[0]
            lines.append(["order", *(f"{slope:.2f}" for slope in slopes)])
        return f"{self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def draw(self, axes: Axes) -> None:
        for name, values in self.columns.items():
            axes.loglog(self.x, values, label=name, markersize=4, **line_style(name))
        ends = self.x[[0, -1]]
        for order in self.orders:  # the shallowest above the curves, the others below
            scaled = np.array(list(self.columns.values())) * self.x**order
            constant = 1.5 * scaled.max() if order == self.orders[0] else scaled.min() / 1.5
            guide = constant / ends**order
            axes.loglog(ends, guide, color="0.6", linewidth=0.8)
            axes.text(ends[1], guide[1], f" $h^{order}$", color="0.4", va="center")
        if self.variable == "1/h":
            axes.set_xticks(self.x, [str(n) for n in self.x])
            axes.xaxis.set_minor_locator(NullLocator())
        else:
            axes.invert_xaxis()
        if self.style == "d":
            axes.set(yscale="linear", ylim=(0, 1.35 * np.max(list(self.columns.values()))))
        axes.set(title=self.title, xlabel=self.variable, xmargin=0.1)
        axes.grid(alpha=0.25)
        axes.legend(fontsize=8, handlelength=3.5)


def line_style(column: str) -> dict[str, Any]:
    """A colour for each discretization or method, and dashes for its variant."""
    first, *variant = column.replace(",", "").split()
    for index, names in enumerate(zip(DISCRETIZATIONS, ("sgs", "sncg", "newton"), strict=True)):
        if first in names:
            dashes = "-" if variant in ([], ["smooth"]) else "--"
            return {"color": f"C{index}", "marker": "os^"[index], "linestyle": dashes}
    return {"color": "black", "linestyle": "-" if first == "bound" else ":"}


arguments = parser(__doc__, size=128)
flags = parse(arguments)
if flags.size < 32:
    arguments.error("--size must be at least 32, to leave two meshes in 3D")
squares, cubes, fixed = halvings(flags.size, 8), halvings(flags.size // 4, 4), flags.size // 2
studies: list[Study] = []


def report(study: Study) -> None:
    say(study.markdown())
    studies.append(study)


with plain_errors():
    for dim, sizes in ((2, squares), (3, cubes)):
        table: Table = {n: control_errors(n, dim) for n in sizes}
        report(Study(f"L² error of the control, {dim}D", table, orders=(1, 2)))

    table = {alpha: errors_and_bound(fixed, alpha) for alpha in 10.0 ** -np.arange(1, 8)}
    # The theorem does not give C. Take the smallest that covers every error measured.
    C = max(row[name] / row["bound"] for row in table.values() for name in DISCRETIZATIONS)
    for row in table.values():
        row["bound"] *= C
    report(Study(f"L² error against α, h = 1/{fixed}, C = {C:.2g}", table, variable="α"))

    table = {n: norm_gaps(n) for n in squares}
    report(Study("Gap to the exact L¹ norm, over the H¹ norm", table, orders=(1, 2)))
    report(Study("Iterations", {n: iterations(n) for n in squares}, style="d"))

if comm.rank == 0:
    figure = Figure(figsize=(13, 8), layout="constrained")
    panels = figure.subplot_mosaic("aabbcc;dddeee")
    for study, panel in zip(studies, panels.values(), strict=True):
        study.draw(panel)
    figure.savefig(flags.output / "convergence.png", dpi=100)
say(f"Wrote convergence.png to {flags.output}")
