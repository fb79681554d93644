"""All that a picture of a series shows, gathered from the ranks."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dualsparse._assembly.actuators import find_actuators
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.at_vertices import observed_at_vertices
from dualsparse._assembly.fields import as_field, call, is_callable, may_jump
from dualsparse._assembly.forms import reusing_forms
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.regions import Region
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._assembly.series.courses import read
from dualsparse._assembly.series.stand_ins import StandIns
from dualsparse._parallel import Array, Mask, global_sum
from dualsparse._pictures import limits
from dualsparse._pictures.cameras import Cameras, choose_cameras
from dualsparse._pictures.contents import Contents, size_of
from dualsparse._pictures.deformation import deformed_cameras
from dualsparse._pictures.numbering import actuator_numbers
from dualsparse._pictures.renderer import Renderer
from dualsparse._pictures.scene import (
    Readings,
    Scene,
    extremes,
    readings_of,
    scene_of,
    state_ranges,
)
from dualsparse._pictures.timeline import Timeline

SNAPSHOTS, MOST_FRAMES = 4, 40
_SMALL_DETAIL = 0.6  # of the resolution, for snapshots and frames
_TIE = 1e-4  # of the range of all steps; less does not decide, so that rounding does not
_PREVIEW_DETAIL = 0.3  # enough to choose the cameras


@dataclass(frozen=True)
class StepValues:
    """One entry or row a step. What is of an observed region is NaN in a step with sensors.

    A vector counts by its magnitude.
    """

    state_ranges: Array  # on the whole mesh, with a row for each part
    observed_range: Array
    mean_state: Array
    mean_target: Array
    readings: Readings | None  # with one row a step, if all steps have the same sensors

    @property
    def state_range(self) -> Array:
        """That of the first part."""
        return self.state_ranges[:, 0]


@dataclass(frozen=True)
class ActiveSteps:
    """In which steps the limits are active, on the last axis."""

    state_bounds: dict[str, Mask]  # only those that are active in some step
    bounds: Mask  # with a row for each numbered actuator
    ramps: Mask  # likewise


@dataclass(frozen=True)
class SeriesScene:
    """Valid on rank 0."""

    placement: Scene  # its control is the root mean square over the steps; its error is the whole's
    scenes: dict[int, Scene]  # by step, with one view a field
    by_step: StepValues
    control_range: Array  # over all steps
    active: ActiveSteps
    timeline: Timeline


def widest_step(ranges: Array) -> int:
    """That in which the state has the widest range; of those that nearly tie, the last."""
    spreads = np.ptp(ranges, axis=1)
    return int(np.flatnonzero(spreads >= spreads.max() - _TIE * np.ptp(ranges))[-1])


def few_steps(answer: SeriesAnswer, exaggeration: float | None = None) -> SeriesScene:
    """The last step, and those that cut the state's path there into equal parts.

    The step in which the state has the widest range takes the place of the nearest of those.
    """
    states, count, by_step = answer.fields.state, len(answer.steps), _step_values(answer)
    moves = [0.0, *(np.sum((states[k] - states[k - 1]) ** 2) for k in range(1, count))]
    arc = np.cumsum(np.sqrt(global_sum(answer.layout.nodes.comm, *moves)))
    if answer.steps.times is None or not arc[-1] > 0:
        arc = np.arange(count, dtype=float)
    chosen = [count - 1]
    for share in np.arange(1, min(SNAPSHOTS, count)) / SNAPSHOTS:
        distances = np.abs(arc / arc[-1] - share).round(6)
        distances[chosen] = np.inf
        chosen.append(int(distances.argmin()))
    if (peak := widest_step(by_step.state_range)) not in chosen:
        chosen[1 + np.abs(arc[chosen[1:]] - arc[peak]).argmin()] = peak
    return _series_scene(answer, by_step, sorted(chosen), 1.0, exaggeration)


def every_step(answer: SeriesAnswer, exaggeration: float | None = None) -> SeriesScene:
    """Or as many as an animation may have, evenly spread."""
    count = len(answer.steps)
    chosen = np.linspace(0, count - 1, min(count, MOST_FRAMES)).round().astype(int)
    return _series_scene(answer, _step_values(answer), chosen.tolist(), _SMALL_DETAIL, exaggeration)


def _series_scene(
    answer: SeriesAnswer,
    by_step: StepValues,
    chosen: Iterable[int],
    detail: float,
    exaggeration: float | None,
) -> SeriesScene:
    """`detail` is that of the placement."""
    contents = Contents.common(answer.steps.layouts)
    nodes, actuators = answer.layout.nodes, find_actuators(answer)
    numbers = actuator_numbers(answer, actuators)
    # Targets that differ only in their numbers must not each be compiled.
    is_listed = any(nodes.comm.allgather(any(t is not answer.target[0] for t in answer.target)))
    stand_ins = StandIns(nodes.V.mesh)

    at_bound = limits.sites_at_bound(answer)
    active = ActiveSteps(
        {name: x for name, x in limits.state_bound_steps(answer).items() if x.any()},
        limits.actuators_at_bound(answer, actuators, numbers),
        limits.actuators_at_ramp(answer, actuators),
    )

    def renderer(step: Answer, at_bound: Mask, detail: float) -> Renderer:
        target = stand_ins.put_in(step.target) if is_listed else step.target
        step = dataclasses.replace(step, target=target)
        return Renderer(step, actuators, numbers, at_bound, detail)

    with reusing_forms(nodes):
        with answer.at(widest := widest_step(by_step.state_range)) as step:
            whole, ever = with_amplitudes(step, answer), at_bound.any(axis=0)
            cameras = choose_cameras(preview := renderer(whole, ever, _PREVIEW_DETAIL))
            cameras |= deformed_cameras(preview, exaggeration, answer)
            placement = scene_of(
                renderer(whole, ever, detail), {"control": cameras["control"]}, widest
            )
            cameras = _one_each(preview, cameras)
        scenes = {}
        for k in chosen:
            with answer.at(k) as step:
                scene = scene_of(renderer(step, at_bound[k], _SMALL_DETAIL), cameras, k)
            if nodes.comm.rank == 0:
                rms_error = float(answer.rms_errors[k]) if scene.has_target else None
                scenes[k] = dataclasses.replace(scene, contents=contents, rms_error=rms_error)

    placement = dataclasses.replace(
        placement,
        contents=contents,
        rms_error=answer.rms_error if answer.observed_size else None,
        at_bound=active.bounds.any(axis=1),
        constraints=answer.rows,
    )
    controls, candidates = answer.controls.sparse_control, placement.candidates
    if candidates:
        controls = np.hstack(nodes.comm.allgather(controls))[:, candidates.on_scale]
    ends = [controls.min(initial=0), controls.max(initial=0)]
    shown = [end for scene in scenes.values() for end in scene.control_range]
    control_range = extremes(nodes.comm, np.r_[ends, shown])
    return SeriesScene(placement, scenes, by_step, control_range, active, Timeline.of(answer.steps))


def with_amplitudes(step: Answer, answer: SeriesAnswer) -> Answer:
    def amplitude(values: Array) -> Array:
        shares = answer.step_weights / answer.step_weights.sum()
        return np.sqrt(np.einsum("k,ki,ki->i", shares, values, values))

    sparse = amplitude(answer.controls.sparse_control)
    on_nodes = {"sparse_control": step.layout.shown(sparse)}
    return dataclasses.replace(
        step,
        fields=dataclasses.replace(
            step.fields, **on_nodes, adjoint=amplitude(answer.fields.adjoint)
        ),
        controls=dataclasses.replace(step.controls, sparse_control=sparse),
    )


def _one_each(renderer: Renderer, cameras: Cameras) -> Cameras:
    """The first of each field's; but a flat face that is observed is best seen face on."""
    first, last = cameras["error"][0], cameras["error"][-1]
    is_face = renderer.observes_facets and renderer.view(last).axes is not None
    error = last if is_face else first
    return {name: each[:1] for name, each in cameras.items() if name != "target"} | {
        "error": [error]
    }


def _step_values(answer: SeriesAnswer) -> StepValues:
    steps, nodes, states = answer.steps, answer.layout.nodes, answer.fields.state
    pairs = zip(steps.layouts, answer.target, strict=True)
    observations = [None if target is None else layout.observation for layout, target in pairs]
    weights = {
        each: each.load(1.0, "target")[0]
        for each in dict.fromkeys(observations)
        if isinstance(each, Region)
    }

    def integral(k: int, target: Any) -> float:
        if not isinstance(region := observations[k], Region):
            return np.nan
        if shape := steps.layouts[k].observed.shape:
            target = _size(as_field(nodes.V, target, "target", shape), shape)
        return region.load(target, "target")[0].sum()

    targets = list(read(nodes, steps, answer.target, integral))
    rows, readings = np.full((len(steps), 4), np.nan), []
    for k, (layout, region) in enumerate(zip(steps.layouts, observations, strict=True)):
        if isinstance(region, Region):
            values, total = _observed(layout, region, weights[region], states[k])
            rows[k, :2] = extremes(nodes.comm, values)
            size, *totals = global_sum(nodes.comm, weights[region].sum(), total, targets[k])
            rows[k, 2:] = np.divide(totals, size)
        with answer.at(k) as step:
            readings.append(readings_of(step, k))
    ranges = state_ranges(answer.layout.space, Contents.of(answer.layout), states)
    return StepValues(ranges, rows[:, :2], rows[:, 2], rows[:, 3], _stacked(readings))


def _observed(layout: Layout, region: Region, weights: Array, state: Array) -> tuple[Array, float]:
    """Its values at the region's owned nodes, and this rank's share of its integral."""
    via, own = layout.observed, region.touched
    if via.is_nodal:
        return state[own], float(weights @ state)
    load = region.load(_size(via.of(layout.space.function(state)), via.shape), "observe_via")[0]
    if may_jump(via.test):  # the cells beyond the region must not count
        return load[own] / weights[own], load.sum()
    return size_of(observed_at_vertices(layout, state))[own], load.sum()


def _size(field: Any, shape: tuple[int, ...]) -> Any:
    """As `size_of`, for a field."""
    if is_callable(field):
        return lambda x: size_of(call(field, x, "target", shape).T)
    components = [field[index] for index in np.ndindex(shape)] if shape else [field]
    return components[0] if len(components) == 1 else ufl.sqrt(sum(x**2 for x in components))


def _stacked(by_step: list[Readings | None]) -> Readings | None:
    first = by_step[0]
    alike = [
        each for each in by_step if each and first and np.array_equal(each.points, first.points)
    ]
    if first is None or len(alike) < len(by_step):
        return None
    measured, fitted, misfits = np.swapaxes(
        [[x.measured, x.fitted, x.misfits] for x in alike], 0, 1
    )
    has_noise = any(each.has_noise for each in alike)
    return Readings(first.points, measured, fitted, misfits, has_noise, first.labels)
