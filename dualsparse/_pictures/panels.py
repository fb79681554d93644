"""A panel: one field in one or two views, with its title, colour bar and key."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from dualsparse._parallel import Array
from dualsparse._pictures import colours, marks
from dualsparse._pictures.contents import Part, titled
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.scene import Scene
from dualsparse._pictures.units import Units, labelled
from dualsparse._pictures.views import View, close_up

_FLATTENED = 0.3  # a view that spans less of the state's range gets a scale of its own
_NEGLIGIBLE = 1e-3  # of the largest magnitude; a smaller one is zero to the digits that are given
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Panel:
    title: str
    name: str  # of the views' image
    views: list[View]
    scale: ScalarMappable | None  # None if there is nothing to read off
    unit: str
    notes: list[str] = field(default_factory=list)
    swatches: dict[str, str] = field(default_factory=dict)  # colours by meaning
    overlay: Callable[[Axes, View], None] = lambda axes, view: None
    last_scale: ScalarMappable | None = None  # for the second of two views, if it needs its own
    may_grow: bool = False  # into the room that is left in its row


def solution_panels(scene: Scene, units: Units) -> list[Panel]:
    """What is compared with the target, the control, and what has not been shown of the state."""
    contents = scene.contents
    control = control_panel(scene, colours.control_scale(scene.control_range), units.control, scene)
    parts = [
        part_panel(scene, part, colours.field_scale(_part_values(scene, part)), units)
        for part in contents.parts
    ]
    if not scene.has_target:
        return [*parts, control]
    compared = (_sensor_panels if scene.readings else _region_panels)(scene, units)
    is_shown = contents.is_state and "deformed" not in scene.views
    return [*compared, control, *([] if is_shown else parts)]


def _part_values(scene: Scene, part: Part) -> Array:
    return np.r_[scene.state_ranges[part.index], shown_values(scene.views["state"], part.name)]


def _compared_panel(scene: Scene, units: Units) -> tuple[Panel, Array]:
    """What is observed, as yet without a scale, and the values that one must cover."""
    if scene.contents.is_state:
        (part,) = scene.contents.parts
        return _state_panel(scene, part, None, units.of_observed(scene.contents)), _part_values(
            scene, part
        )
    views = scene.views["target"]
    return observed_panel(scene, views, None, units), shown_values(views, "observed")


def _sensor_panels(scene: Scene, units: Units) -> list[Panel]:
    assert scene.readings
    contents, readings, unit = scene.contents, scene.readings, units.of_observed(scene.contents)
    measured, misfit = map(readings.by_sensor, (readings.measured, readings.misfit))
    known, (observed, values) = ~np.isnan(measured), _compared_panel(scene, units)
    target_scale, scale = colours.reading_scales(measured[known], values)
    rms = quantities([np.sqrt(np.mean(misfit[known] ** 2))], unit, 3)
    error_scale = colours.error_scale(misfit[known], contents.width == 1)
    title = "Sensor readings" if contents.width == 1 else titled("Readings", contents.width)
    notes = [f"{contents.difference('reading')}; RMS {rms}"]
    return [
        _sensor_panel(scene, title, measured, target_scale, unit, []),
        replace(observed, scale=scale),
        _sensor_panel(scene, "Misfit", misfit, error_scale, unit, notes),
    ]


def _region_panels(scene: Scene, units: Units) -> list[Panel]:
    """A constant target needs no panel: the tracking error's gives its value."""
    contents, unit = scene.contents, units.of_observed(scene.contents)
    observed, values = _compared_panel(scene, units)
    targets, errors = (shown_values(scene.views[name], name) for name in ("target", "error"))
    is_constant = scene.constant_target is not None
    target_scale, scale = colours.field_scales(values if is_constant else targets, values)
    notes = [contents.difference("target")]
    if scene.constant_target is not None:
        notes[0] += f"; the target is {quantities([scene.constant_target], unit, 6)}"
    if errors.size:
        notes.append(f"{span(errors, unit, contents.width == 1)} in view")
    error_scale = colours.error_scale(errors, contents.width == 1)
    title = titled("Target", contents.width)
    target = region_panel(title, "target", scene.views["target"], target_scale, unit, [])
    title = titled("Tracking error", contents.width)
    error = region_panel(title, "error", scene.views["error"], error_scale, unit, notes)
    observed = replace(observed, scale=scale)
    if contents.is_state and observed.views != scene.views["target"]:
        # A hot underside would leave the observed face in one colour.
        face = shown_values(observed.views[1:], "state")
        if colours.varies(face) and np.ptp(face) < _FLATTENED * np.ptp(values):
            target_scale, face_scale = colours.field_scales(face if is_constant else targets, face)
            target = replace(target, scale=target_scale)
            observed = replace(observed, scale=colours.field_scale(values), last_scale=face_scale)
    if scene.constant_target == 0 and not contents.is_state:  # the error would repeat it
        return [replace(observed, notes=[*observed.notes, "the target is 0"])]
    return [observed, error] if is_constant else [target, observed, error]


def part_panel(scene: Scene, part: Part, scale: ScalarMappable, units: Units) -> Panel:
    """A displacement is shown on the body that it deforms."""
    panel = _state_panel(scene, part, scale, units.of_part(part))
    if part != scene.contents.displacement or not (views := scene.views.get("deformed")):
        return panel
    times = f"×{views[0].exaggeration:,.12g}".replace("-", "−")
    notes = [f"colour: magnitude of {part.label}; dashed: at rest", *panel.notes]
    title = f"{labelled('Displacement', panel.unit)}, drawn {times}"
    return Panel(title, part.name, views, scale, "", notes, may_grow=True)


def _state_panel(scene: Scene, part: Part, scale: ScalarMappable | None, unit: str) -> Panel:
    ends = span(scene.state_ranges[part.index], unit, len(part.components) == 1)
    notes = [f"{ends} on the whole mesh"]
    marked = partial(_mark_sensors, scene=scene)
    return Panel(part.title, part.name, scene.views["state"], scale, unit, notes, {}, marked)


def observed_panel(
    scene: Scene, views: list[View], scale: ScalarMappable | None, units: Units
) -> Panel:
    """For what is not the state itself."""
    contents, unit = scene.contents, units.of_observed(scene.contents)
    notes = [] if contents.formula else ["what is compared with the target"]
    if (values := shown_values(views, "observed")).size:
        notes.append(f"{span(values, unit, contents.width == 1)} in view")
    panel = region_panel(contents.title, "observed", views, scale, unit, notes)
    return replace(panel, overlay=partial(_mark_sensors, scene=scene))


def _mark_sensors(axes: Axes, view: View, scene: Scene) -> None:
    if readings := scene.readings:
        marks.draw_sensors(axes, view, readings.points, readings.by_sensor(readings.measured), None)


def control_panel(scene: Scene, scale: ScalarMappable, unit: str, placed: Scene) -> Panel:
    """The numbers are those of `placed`, which has the same cameras."""
    views, offer, count = scene.views["control"], scene.offer, len(placed.actuators)
    swatches = absent(views, "control", "no candidate" if offer else "not controlled")
    swatches = {"off" if offer else "zero": colours.ZERO} | swatches
    if offer and offer.is_point.all():
        swatches = {}

    shown = dict(zip(views, placed.views["control"], strict=True))
    places = {view: marks.actuator_places(view) for view in shown.values()}
    if placed.offer:
        pairs = zip(placed.offer.numbers, placed.offer.points, strict=True)
        points = {int(number): x for number, x in pairs if number and not np.isnan(x[0])}
        for view, each in places.items():
            each |= {number: view.frame[:2] @ x for number, x in points.items()}
    unseen = {
        number: np.array(actuator.centroid)
        for number, actuator in enumerate(placed.actuators[:MOST_NUMBERED], 1)
        if not any(number in each for each in places.values())
    }
    notes = _control_notes(placed) + ["+ marks one that is out of view"] * bool(unseen)

    def overlay(axes: Axes, view: View) -> None:
        if offer:
            marks.draw_candidates(axes, view, offer, scale)
        marks.draw_numbers(axes, shown[view], places[shown[view]], unseen, on_pads=bool(offer))

    has_scale = count and placed.control_range.any()
    return Panel(
        "Control", "control", views, scale if has_scale else None, unit, notes, swatches, overlay
    )


def _control_notes(scene: Scene) -> list[str]:
    offer, count = scene.offer, len(scene.actuators)
    if not count:
        return ["The control is zero everywhere."]
    capped = [f"the strongest {MOST_NUMBERED} are numbered"] * (count > MOST_NUMBERED)
    if not offer:
        share = percent(scene.support_share)
        return [f"{count} actuator{'s' * (count > 1)}, on {share} of the region", *capped]
    notes = [f"{count} of {len(offer.names)} candidates in use", *capped]
    if offer.is_point.any():
        is_flat = len(scene.views["control"]) == 1 and not scene.views["control"][0].caption
        notes.append("◇ marks a point" + ", projected" * (not is_flat))
        notes[-1] += "; its colour is its sign" * (not offer.is_point.all())
    return notes


def shown_values(views: list[View], name: str) -> Array:
    parts = [view.images[name].ravel() for view in views]
    values = np.concatenate(parts + [view.curves[name][1] for view in views if name in view.curves])
    return values[~np.isnan(values)]


def percent(share: float) -> str:
    """With enough digits that only none reads 0%, and only all reads 100%."""
    margin = 100 * min(share, 1 - share)
    decimals = max(0, 1 - math.floor(math.log10(margin))) if margin > 1e-10 else 0
    return f"{share:.{decimals}%}"


def common_power(largest: float) -> int:
    """The power of ten to take out of numbers up to this size; zero if they read well without."""
    power = math.floor(math.log10(largest) + 1e-6) if 0 < largest < math.inf else 0
    return 0 if -3 < power < 4 else power


def power_label(power: int) -> str:
    return f"×10{str(power).translate(_SUPERSCRIPTS)}" if power else ""


def region_panel(
    title: str,
    name: str,
    views: list[View],
    scale: ScalarMappable | None,
    unit: str,
    notes: list[str],
) -> Panel:
    """Of a field that has values only where the state is observed."""
    views = [close_up(view, name) for view in views]
    return Panel(title, name, views, scale, unit, notes, absent(views, name, "not observed"))


def _sensor_panel(
    scene: Scene, title: str, values: Array, scale: ScalarMappable, unit: str, notes: list[str]
) -> Panel:
    def discs(axes: Axes, view: View) -> None:
        assert scene.readings
        marks.draw_sensors(axes, view, scene.readings.points, values, scale)

    views = scene.views["target"]
    if len(views) > 1:
        views = [replace(view, caption="all sensors, projected") for view in views]
    if colours.uneven_levels(scale) is not None:
        notes = [*notes, "the scale's steps are uneven"]
    return Panel(title, "target", views, scale, unit, notes, {}, discs)


def absent(views: list[View], name: str, meaning: str) -> dict[str, str]:
    is_partial = any(np.isnan(view.images[name][view.inside]).any() for view in views)
    return {meaning: colours.ABSENT} if is_partial else {}


def quantities(values: list[float], unit: str, digits: int) -> str:
    power = common_power(max(map(abs, values)))
    numbers = " to ".join(f"{value / 10.0**power + 0.0:.{digits}g}" for value in values)
    parts = numbers.replace("-", "−"), power_label(power), unit
    return " ".join(part for part in parts if part)


def span(values: Array, unit: str, is_signed: bool = True) -> str:
    """Three digits, and more if the ends agree in the first."""
    low, high = values.min(), values.max()
    low *= is_signed or low > _NEGLIGIBLE * high
    shared = math.log10(max(-low, high) / (high - low)) if colours.varies(values) else 0
    whole = len(f"{max(-low, high) / 10.0 ** common_power(max(-low, high)):.0f}")
    return quantities([low, high], unit, max(3 + round(shared), whole))
