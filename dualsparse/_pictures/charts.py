"""Charts on one pair of axes: the convergence, the actuators' strengths, the sensors' misfits."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dualsparse._assembly.actuators import Actuator
from dualsparse._parallel import Array
from dualsparse._pictures.colours import INK, NEGATIVE, POSITIVE
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.units import labelled, verbatim
from dualsparse._records.report import Report

_METHODS = {
    "sgs": ("sGS-mABCD", "#0072b2", "o"),
    "sncg": ("SNCG", "#009e73", "D"),
    "newton": ("Newton", "#d55e00", "s"),
    "subspace": ("subspace", "#cc79a7", "^"),
    "working set": ("working set", "#009e73", "v"),
    "augmented Lagrangian": ("augmented Lagrangian", "#56b4e9", "P"),
}
_MOST_MARKERS = 80


def draw_convergence(axes: Axes, report: Report) -> None:
    axes.set(
        yscale="log", xlabel="iteration", ylabel="residual" if report.alpha else "relative gap"
    )
    count_along(axes)
    plain(axes)

    residuals = np.array([entry.residual for entry in report.history])
    shown = np.r_[report.tol, residuals[(residuals > 0) & np.isfinite(residuals)]]
    floor = shown.min() / 10  # where a residual of zero is drawn
    axes.set_ylim(floor / 2, max(5 * shown.max(), 1))
    axes.set_xlim(0, 1.02 * max(residuals.size, 1))
    points = np.c_[[entry.iteration for entry in report.history], residuals.clip(floor)]
    start, labelled = 0, set()
    for method, entries in groupby(entry.method for entry in report.history):
        label, colour, marker = _METHODS.get(method, (method, INK, "o"))
        stop = start + len(list(entries))
        axes.plot(*points[max(start - 1, 0) : stop].T, color=colour, linewidth=1.4)
        axes.plot(
            *points[start:stop].T,
            color=colour,
            marker=marker if stop - start <= _MOST_MARKERS else "",
            markersize=3.5,
            label=None if method in labelled else label,
        )
        start = stop
        labelled.add(method)
    axes.axhline(report.tol, color="0.4", ls="--", linewidth=0.9, label=f"tol = {report.tol:g}")
    tight = {"borderpad": 0, "borderaxespad": 0.1, "columnspacing": 0.8, "handletextpad": 0.4}
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, fontsize=8.5, **tight
    )
    if not report.history:
        axes.set_xticks([])
        note = f"no iterations;\nthe residual at the start is {report.residual:.2g}"
        axes.text(0.5, 0.6, note, ha="center", transform=axes.transAxes)


def draw_strengths(axes: Axes, actuators: list[Actuator]) -> None:
    """The share of each numbered actuator in the integral of |control|, then that of the rest."""
    strengths = np.abs([each.integral for each in actuators])
    shares, numbered = 100 * strengths / strengths.sum(), actuators[:MOST_NUMBERED]
    places = np.arange(1, len(numbered) + 1)
    colours = [POSITIVE if each.sign > 0 else NEGATIVE for each in numbered]
    axes.bar(places, shares[: places.size], 0.7, color=colours)
    ticks = {float(place): str(place) for place in places}
    for place, each, share in zip(places, numbered, shares, strict=False):
        if each.name:
            _name_bar(axes, int(place), share, each.name, is_tall=share > shares.max() / 2)
    if len(actuators) > len(numbered):
        axes.bar(places[-1] + 1.5, shares[places.size :].sum(), 0.7, color="0.6")
        ticks[places[-1] + 1.5] = "rest"
    axes.set_xticks(list(ticks), list(ticks.values()))
    margin = max(0.7, (6 - places.size) / 2)  # keeps a few bars narrow
    axes.set_xlim(1 - margin, max(ticks) + margin)
    axes.set(xlabel="actuator", ylabel="share of ∫|control| (%)")
    plain(axes)


def _name_bar(axes: Axes, place: int, height: float, name: str, is_tall: bool) -> None:
    """Inside a tall bar, and above a short one."""
    axes.annotate(
        verbatim(shortened(name)),
        (place, 0 if is_tall else height),
        (0, 3),
        textcoords="offset points",
        rotation=90,
        ha="center",
        va="bottom",
        size=8,
        color="white" if is_tall else INK,
    )


def shortened(name: str) -> str:
    return name if len(name) <= 12 else f"{name[:6]}…{name[-5:]}"


def draw_misfits(axes: Axes, misfit: Array, unit: str) -> None:
    width = float(np.clip(120 / misfit.size, 0.5, 8))
    colours = [POSITIVE if value > 0 else NEGATIVE for value in misfit]
    axes.vlines(np.arange(misfit.size), 0, misfit, colors=colours, linewidth=width)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set(xlabel="sensor, from 0", ylabel=labelled("misfit", unit))
    axes.set_xlim(-0.02 * misfit.size - 0.5, 1.02 * misfit.size - 0.5)
    count_along(axes)
    plain(axes)


def count_along(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def plain(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    axes.minorticks_off()
