"""The page: three fields with their colour bars, above the convergence history."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._parallel import Array
from dualsparse._pictures import colours, panels
from dualsparse._pictures.scene import Scene
from dualsparse._pictures.views import View

STYLE = {
    "font.size": 9.5,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "savefig.dpi": 150,
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.15,
}

# Lengths are in inches, from the top left. Saving crops the page to what was drawn.
_COLUMN, _GUTTER = 3.0, 0.8
_PAGE = 3 * _COLUMN + 2 * _GUTTER
_TITLE, _BELOW_VIEW, _BAR, _BELOW_BAR, _HISTORY = 0.3, 0.65, 0.11, 0.6, 1.5
_WIDE = 2.5  # if all views are wider than this, the fields go below one another


def draw(answer: Answer, scene: Scene, support_share: float) -> Figure:
    figure = Figure(figsize=(_PAGE, 1))
    values = {name: _values(views, name) for name, views in scene.items()}
    titles = {"target": "Target", "state": "State", "control": "Control"}
    sensors = (
        answer.layout.observation if isinstance(answer.layout.observation, LocatedSensors) else None
    )
    if sensors:
        values["target"] = np.full(len(sensors.points), answer.target, dtype=float)
        titles["target"] = "Sensor readings" + (", projected" if len(scene["target"]) > 1 else "")
    elif values["target"].size and not colours.varies(values["target"]):
        titles["target"] += f" = {values['target'][0]:.6g}"
    scales = (
        *colours.field_scales(values["target"], values["state"]),
        colours.control_scale(values["control"]),
    )

    stacked = min(view.aspect for views in scene.values() for view in views) > _WIDE
    width, tallest = (_PAGE, 2.0) if stacked else (_COLUMN, 1.5 * _COLUMN)
    rows = zip(*scene.values(), strict=True)
    heights = [min(tallest, max(width / view.aspect for view in row)) for row in rows]
    for index, ((name, views), scale) in enumerate(zip(scene.items(), scales, strict=True)):
        if not stacked or index == 0:
            top = 0.0
        left = 0.0 if stacked else index * (_COLUMN + _GUTTER)
        _title(figure, left, top, titles[name])
        top += _TITLE
        for view, height in zip(views, heights, strict=True):
            used = min(width, height * view.aspect)
            axes = _axes(figure, left, top, used, used / view.aspect)
            panels.draw_view(axes, view, name, scale)
            if sensors and name != "control":
                fill = scale if name == "target" else None
                panels.draw_sensors(axes, view, sensors.points, values["target"], fill)
            top += height + _BELOW_VIEW
        bar = _axes(figure, left, top - 0.1, _COLUMN, _BAR)
        _colour_bar(bar, scale, is_empty=name == "control" and support_share == 0)
        _key(bar, _swatches(support_share, name, views))
        top += _BELOW_BAR

    _title(
        figure,
        0,
        top + 0.15,
        "Convergence"
        if answer.report.status == "converged"
        else f"Stopped: {answer.report.status}",
    )
    panels.draw_convergence(_axes(figure, 0, top + _TITLE, _PAGE, _HISTORY), answer.report)
    return figure


def _values(views: list[View], name: str) -> Array:
    parts = [view.images[name].ravel() for view in views]
    values = np.concatenate(parts + [view.curves[name][1] for view in views if name in view.curves])
    return values[~np.isnan(values)]


def _axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    return figure.add_axes((left / _PAGE, 1 - top - height, width / _PAGE, height))


def _title(figure: Figure, left: float, top: float, text: str) -> None:
    figure.text(left / _PAGE, 1 - top, text, size=11.5, weight="bold", va="center")


def _colour_bar(axes: Axes, scale: ScalarMappable, is_empty: bool) -> None:
    if is_empty:
        axes.set_axis_off()
        axes.text(0, 0, "The control is zero everywhere.")
        return
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10])
    axes.figure.colorbar(scale, axes, orientation="horizontal", ticks=ticks)


def _swatches(support_share: float, name: str, views: list[View]) -> dict[str, str]:
    swatches = {}
    if name == "control":
        swatches[f"zero ({1 - support_share:.0%})"] = colours.ZERO
    if any(np.isnan(view.images[name][view.inside]).any() for view in views):
        swatches["not controlled" if name == "control" else "not observed"] = colours.ABSENT
    return swatches


def _key(bar: Axes, swatches: dict[str, str]) -> None:
    patches = [
        Patch(facecolor=colour, edgecolor=colours.INK, linewidth=0.6, label=label)
        for label, colour in swatches.items()
    ]
    if patches:
        options = {"borderpad": 0, "borderaxespad": 0, "columnspacing": 1, "handlelength": 1.3}
        bar.legend(
            handles=patches,
            loc="upper left",
            bbox_to_anchor=(0, -2.6),
            ncols=2,
            frameon=False,
            **options,
        )
