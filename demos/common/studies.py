"""The tables and the picture of convergence.py."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

DISCRETIZATIONS, METHODS = ("dual", "nodal", "lumped"), ("sgs", "sncg", "newton")

type Row = dict[str, float]  # a value for each column
type Table = dict[float, Row]  # a row for each 1/h, or for each alpha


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
            axes.loglog(self.x, values, label=name, markersize=4, **_line_style(name))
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


def _line_style(column: str) -> dict[str, Any]:
    """A colour for each discretization or method, and dashes for its variant."""
    first, *variant = column.replace(",", "").split()
    for index, names in enumerate(zip(DISCRETIZATIONS, METHODS, strict=True)):
        if first in names:
            dashes = "-" if variant in ([], ["smooth"]) else "--"
            return {"color": f"C{index}", "marker": "os^"[index], "linestyle": dashes}
    return {"color": "black", "linestyle": "-" if first == "bound" else ":"}


def draw(studies: list[Study], path: Path) -> None:
    """Three studies above and two below."""
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(13, 8), layout="constrained")
        panels = figure.subplot_mosaic("aabbcc;dddeee")
        for study, panel in zip(studies, panels.values(), strict=True):
            study.draw(panel)
        figure.savefig(path, dpi=100)
