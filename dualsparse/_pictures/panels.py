"""The panels of a solution: its target, state, error and control."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch

from dualsparse._parallel import Array
from dualsparse._pictures import colours, limit_marks, marks
from dualsparse._pictures.contents import Part, titled
from dualsparse._pictures.formats import percent, quantities, span, with_minus
from dualsparse._pictures.misfits import Misfits, sensor_views
from dualsparse._pictures.numbering import MOST_NUMBERED
from dualsparse._pictures.page import Panel
from dualsparse._pictures.scene import Scene
from dualsparse._pictures.units import Units, labelled
from dualsparse._pictures.views import View, close_up

_FLATTENED = 0.3  # a view that spans less of the state's range gets a scale of its own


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
        panel = _state_panel(scene, part, None, units.of_observed(scene.contents))
        return panel, _part_values(scene, part)
    views = scene.views["target"]
    return observed_panel(scene, views, None, units), shown_values(views, "observed")


def _sensor_panels(scene: Scene, units: Units) -> list[Panel]:
    assert scene.readings
    contents, readings, unit = scene.contents, scene.readings, units.of_observed(scene.contents)
    measured, (observed, values) = (
        readings.by_sensor(readings.measured),
        _compared_panel(scene, units),
    )
    target_scale, scale = colours.reading_scales(measured[~np.isnan(measured)], values)

    def discs(axes: Axes, view: View) -> None:
        marks.draw_sensors(axes, view, readings.points, measured, target_scale)

    title = "Sensor readings" if contents.width == 1 else titled("Readings", contents.width)
    notes = ["the scale's steps are uneven"] * (colours.uneven_levels(target_scale) is not None)
    views = scene.views["target"]
    return [
        Panel(title, "target", sensor_views(views), target_scale, unit, notes, overlay=discs),
        replace(observed, scale=scale),
        Misfits.of(readings, contents, units).panel(views, rms_notes(scene, units)),
    ]


def rms_notes(scene: Scene, units: Units) -> list[str]:
    """One, or none where nothing is compared."""
    if scene.rms_error is None or np.isnan(scene.rms_error):
        return []
    return [f"RMS error {quantities([scene.rms_error], units.of_observed(scene.contents))}"]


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
    notes += rms_notes(scene, units)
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
        return [
            replace(observed, notes=[*observed.notes, "the target is 0", *rms_notes(scene, units)])
        ]
    return [observed, error] if is_constant else [target, observed, error]


def part_panel(scene: Scene, part: Part, scale: ScalarMappable, units: Units) -> Panel:
    """A displacement is shown on the body that it deforms."""
    panel = _state_panel(scene, part, scale, units.of_part(part))
    if part != scene.contents.displacement or not (views := scene.views.get("deformed")):
        return panel
    times = with_minus(f"×{views[0].exaggeration:,.12g}")
    notes = [f"colour: magnitude of {part.label}; dashed: at rest", *panel.notes]
    title = f"{labelled('Displacement', panel.unit)}, drawn {times}"
    return Panel(title, part.name, views, scale, "", notes, may_grow=True)


def _state_panel(scene: Scene, part: Part, scale: ScalarMappable | None, unit: str) -> Panel:
    ends = span(scene.state_ranges[part.index], unit, len(part.components) == 1)
    notes = [f"{ends} on the whole mesh"]
    marked, views, points = (
        partial(_mark_sensors, scene=scene),
        scene.views["state"],
        scene.state_bounds,
    )
    key = limit_marks.state_bound_key(points, views, points)
    return Panel(part.title, part.name, views, scale, unit, notes, key, marked, points)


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
    views, candidates, count = scene.views["control"], scene.candidates, len(placed.actuators)
    key = [_swatch("off" if candidates else "zero", colours.ZERO)]
    key += _absent(views, "control", "no candidate" if candidates else "not controlled")
    if candidates and candidates.is_point.all():
        key = []
    if placed.at_bound.any() or (placed.candidates and placed.candidates.at_bound.any()):
        key.append(limit_marks.bound_swatch())

    shown = dict(zip(views, placed.views["control"], strict=True))
    places = {view: marks.actuator_places(view) for view in shown.values()}
    if placed.candidates:
        pairs = zip(placed.candidates.numbers, placed.candidates.points, strict=True)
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
        if candidates:
            marks.draw_candidates(axes, view, candidates, scale)
        marks.draw_numbers(axes, shown[view], places[shown[view]], unseen, on_pads=bool(candidates))

    has_scale = count and placed.control_range.any()
    return Panel(
        "Control", "control", views, scale if has_scale else None, unit, notes, key, overlay
    )


def _control_notes(scene: Scene) -> list[str]:
    candidates, count = scene.candidates, len(scene.actuators)
    if not count:
        return ["The control is zero everywhere."]
    capped = [f"the strongest {MOST_NUMBERED} are numbered"] * (count > MOST_NUMBERED)
    if not candidates:
        share = percent(scene.support_share)
        return [f"{count} actuator{'s' * (count > 1)}, on {share} of the region", *capped]
    notes = [f"{count} of {len(candidates.names)} candidates in use", *capped]
    if candidates.is_point.any():
        is_flat = len(scene.views["control"]) == 1 and not scene.views["control"][0].caption
        notes.append("◇ marks a point" + ", projected" * (not is_flat))
        notes[-1] += "; its colour is its sign" * (not candidates.is_point.all())
    return notes


def shown_values(views: list[View], name: str) -> Array:
    parts = [view.images[name].ravel() for view in views]
    values = np.concatenate(parts + [view.curves[name][1] for view in views if name in view.curves])
    return values[~np.isnan(values)]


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
    return Panel(title, name, views, scale, unit, notes, _absent(views, name, "not observed"))


def _absent(views: list[View], name: str, meaning: str) -> list[Artist]:
    is_partial = any(np.isnan(view.images[name][view.inside]).any() for view in views)
    return [_swatch(meaning, colours.ABSENT)] if is_partial else []


def _swatch(meaning: str, colour: str) -> Artist:
    return Patch(facecolor=colour, edgecolor=colours.INK, linewidth=0.6, label=meaning)
