"""Charts on one pair of axes: the convergence and the actuators' strengths, and their style."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.textpath import TextPath
from matplotlib.ticker import MaxNLocator

from dualsparse._assembly.actuators import Actuator
from dualsparse._parallel import Mask
from dualsparse._pictures import limit_marks, ticks
from dualsparse._pictures.colours import INK, NEGATIVE, POSITIVE
from dualsparse._pictures.formats import common_power, with_minus
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.units import shortened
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
_NAME_SIZE = 8  # points
_MOST_UPRIGHT = 6  # bars whose numbers fit side by side
_LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "ncols": 6,
    "borderpad": 0,
    "borderaxespad": 0.1,
    "columnspacing": 0.8,
    "handletextpad": 0.4,
}


def draw_convergence(axes: Axes, report: Report) -> None:
    axes.set(
        yscale="log", xlabel="iteration", ylabel="residual" if report.alpha else "relative gap"
    )
    plain(axes)
    count_along(axes)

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
    legend_above(axes)
    if not report.history:
        axes.set_xticks([])
        note = f"no iterations;\nthe residual at the start is {report.residual:.2g}"
        axes.text(0.5, 0.6, note, ha="center", transform=axes.transAxes)


def draw_strengths(axes: Axes, actuators: list[Actuator], at_bound: Mask) -> None:
    """The share of each numbered actuator in the integral of |control|, then that of the rest."""
    strengths = np.abs([each.integral for each in actuators])
    shares, numbered = 100 * strengths / strengths.sum(), actuators[:MOST_NUMBERED]
    places = np.arange(1, len(numbered) + 1)
    colours = [POSITIVE if each.sign > 0 else NEGATIVE for each in numbered]
    bars = axes.bar(places, shares[: places.size], 0.7, color=colours)
    integrals = [with_minus(f"{float(f'{each.integral:.3g}'):g}") for each in numbered]
    turn = 90 * (places.size > _MOST_UPRIGHT)
    axes.bar_label(bars, integrals, size=_NAME_SIZE, padding=2, rotation=turn)
    axes.margins(y=0.45 if turn else 0.15)  # room for those
    labels = {float(n): actuator_label(n, each) for n, each in enumerate(numbered, 1)}
    if len(actuators) > len(numbered):
        axes.bar(places[-1] + 1.5, shares[places.size :].sum(), 0.7, color="0.6")
        labels[places[-1] + 1.5] = "rest"
    keep_bars_narrow(axes, max(labels))
    axes.set_ylabel("share of ∫|control| (%)")
    plain(axes)
    if numbered[0].name is None:
        axes.set(xlabel="actuator", xticks=list(labels), xticklabels=labels.values())
        return
    name_along(axes, labels, labels.values())
    # Only a candidate is at its bound as a whole.
    for index in np.flatnonzero(at_bound):
        bars[index].set(**limit_marks.HATCH)
    if at_bound.any():
        legend_above(axes, handles=[limit_marks.bound_swatch()])


def actuator_label(number: int, actuator: Actuator) -> str:
    return f"{number}  {shortened(actuator.name or '')}".strip()


def keep_bars_narrow(axes: Axes, last: float) -> None:
    """For bars from 1 on. A few would each fill much of the chart."""
    margin = max(0.7, (6 - last) / 2)
    axes.set_xlim(1 - margin, last + margin)


def name_along(axes: Axes, places: Iterable[float], names: Iterable[str]) -> None:
    """At places that are one apart. Names that do not fit side by side are turned, or thinned."""
    pitch = 72 * ticks.inches(axes)[0] / np.ptp(axes.get_xlim())
    every = math.ceil(_NAME_SIZE / pitch)
    places, names = list(places)[::every], list(names)[::every]
    # The strokes give a blank name an extent too, and leave a gap.
    widest = max(TextPath((0, 0), f"| {x} |", _NAME_SIZE).get_extents().width for x in names)
    style: dict[str, Any] = {}
    if widest > pitch:
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        style = {"rotation": 90} if pitch < 2 * _NAME_SIZE else slanted
    axes.set_xticks(places, names, size=_NAME_SIZE, **style)


def legend_above(axes: Axes, **given: Any) -> None:
    axes.legend(frameon=False, fontsize=8.5, **_LEGEND_ABOVE, **given)


def count_along(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def plain(axes: Axes) -> None:
    """Call it when the upright axis has its limits."""
    if axes.get_yscale() == "linear":
        ticks.set_format(axes.yaxis, common_power(*axes.get_ylim()))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    axes.minorticks_off()
