"""A panel: one field in one or two views, with its title, colour bar and key."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from dualsparse._parallel import Array
from dualsparse._pictures import colours, marks
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.scene import Scene
from dualsparse._pictures.units import Units
from dualsparse._pictures.views import View, close_up

_FLATTENED = 0.3  # a view that spans less of the state's range gets a scale of its own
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


def solution_panels(scene: Scene, units: Units) -> list[Panel]:
    """A constant target needs no panel: the tracking error's gives its value."""
    states = np.r_[scene.state_range, shown_values(scene.views["state"], "state")]
    control = control_panel(scene, colours.control_scale(scene.control_range), units.control, scene)
    if not scene.has_target:
        return [state_panel(scene, colours.field_scale(states), units.state), control]
    if scene.readings:
        measured, misfit = scene.readings.measured, scene.readings.misfit
        known = ~np.isnan(measured)
        target_scale, state_scale = colours.reading_scales(measured[known], states)
        rms = quantities([np.sqrt(np.mean(misfit[known] ** 2))], units.state, 3)
        error_scale = colours.error_scale(misfit[known])
        return [
            _sensor_panel(scene, "Sensor readings", measured, target_scale, units.state, []),
            state_panel(scene, state_scale, units.state),
            _sensor_panel(
                scene, "Misfit", misfit, error_scale, units.state, [f"state − reading; RMS {rms}"]
            ),
            control,
        ]

    targets, errors = (shown_values(scene.views[name], name) for name in ("target", "error"))
    is_constant = scene.constant_target is not None
    target_scale, state_scale = colours.field_scales(states if is_constant else targets, states)
    notes = ["state − target"]
    if scene.constant_target is not None:
        notes[0] += f"; the target is {quantities([scene.constant_target], units.state, 6)}"
    if errors.size:
        notes.append(f"{span(errors, units.state)} in view")
    error_scale = colours.error_scale(errors)
    target = _observed_panel(scene, "Target", "target", target_scale, units.state, [])
    error = _observed_panel(scene, "Tracking error", "error", error_scale, units.state, notes)
    state = state_panel(scene, state_scale, units.state)
    if state.views != scene.views["target"]:
        # A hot underside would leave the observed face in one colour.
        face = shown_values(state.views[1:], "state")
        if colours.varies(face) and np.ptp(face) < _FLATTENED * np.ptp(states):
            target_scale, face_scale = colours.field_scales(face if is_constant else targets, face)
            target = replace(target, scale=target_scale)
            state = replace(state, scale=colours.field_scale(states), last_scale=face_scale)
    others = [state, error, control]
    return others if is_constant else [target, *others]


def state_panel(scene: Scene, scale: ScalarMappable, unit: str) -> Panel:
    def mark_sensors(axes: Axes, view: View) -> None:
        if scene.readings:
            marks.draw_sensors(axes, view, scene.readings.points, scene.readings.measured, None)

    notes = [f"{span(scene.state_range, unit)} on the whole mesh"]
    return Panel("State", "state", scene.views["state"], scale, unit, notes, {}, mark_sensors)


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


def _observed_panel(
    scene: Scene, title: str, name: str, scale: ScalarMappable, unit: str, notes: list[str]
) -> Panel:
    views = [close_up(view, name) for view in scene.views[name]]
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


def span(values: Array, unit: str) -> str:
    """Three digits, and more if the ends agree in the first."""
    low, high = values.min(), values.max()
    shared = math.log10(max(-low, high) / (high - low)) if colours.varies(values) else 0
    whole = len(f"{max(-low, high) / 10.0 ** common_power(max(-low, high)):.0f}")
    return quantities([low, high], unit, max(3 + round(shared), whole))
