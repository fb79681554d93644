"""Pictures and animations of time steps and load cases."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from PIL import Image, ImageSequence
from reference_cases import facets_where, unit_space
from test_candidates_drawn import band, control_axes
from test_plot import _coarse_pictures, badges, insulated, pixel_centres, spikes, texts  # noqa: F401

from dualsparse import Candidates, LoadCases, Problem, Sensors, TransientProblem, evaluate, solve
from dualsparse._pictures import gif, series_figure, series_scene
from dualsparse._pictures.timeline import Timeline
from dualsparse._pictures.units import Units, checked_units

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
TIMES = np.array([1.0, 2, 4, 5])


def transient(V, times=TIMES, **changes):
    """Under a uniform control, its state is the integral of that."""
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
    arguments = {"target": 0.0, "alpha": 1, "beta": 0, "operator": operator, "bcs": []}
    return TransientProblem(V, times=times, **arguments | changes)


def scene_of_series(series):
    return COMM.bcast(series_scene.few_steps(series._answer))


def page_of(series, units=None):
    return series_figure.draw(scene_of_series(series), series._answer.report, checked_units(units))


def chart(page, label):
    """What is drawn in a chart, by its name in the legend."""
    (axes,) = [axes for axes in page.axes if axes.get_ylabel().startswith(label)]
    return dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True)) or axes


@pytest.mark.three_ranks
def test_schedules_are_numbered_like_the_actuators():
    places = [(0.25, 0.25), (0.75, 0.5), (0.25, 0.75)]
    levels = np.array([[1.0, -1, 1], [0, 0, 9], [3, 3, 0]])  # one row a place
    control = [spikes(dict(zip(places, step, strict=True))) for step in levels.T]
    series = evaluate(transient(unit_space(8)), control)
    page, order = page_of(series), [1, 2, 0]

    assert np.array([each.centroid for each in series.actuators()]) == pytest.approx(
        np.array(places)[order]
    )
    for number, index in enumerate(order, 1):
        assert badges(control_axes(page))[number].xy == pytest.approx(places[index], abs=0.05)
        edges, values = chart(page, "∫ control")[str(number)].get_data()
        assert values[1:] == pytest.approx(levels[index] / 64)
        assert edges == pytest.approx(TIMES)
    assert scene_of_series(series).placement.control_range[1] == pytest.approx(
        9 / 2
    )  # 9 for a quarter
    assert not [text for text in texts(page) if "Stopped" in text]


@pytest.mark.parametrize("kind", ["clock", "list", "callable"])
def test_each_step_meets_its_own_target_on_common_scales(kind):
    V = unit_space(4)
    t, x = fem.Constant(V.mesh, -7.0), ufl.SpatialCoordinate(V.mesh)
    target = {
        "clock": t * x[0],
        "list": [float(time) * x[0] for time in TIMES[1:]],
        "callable": lambda x: float(t.value) * x[0],
    }[kind]
    series = evaluate(transient(V, clock=t, target=target), 1.0)
    shown = scene_of_series(series)
    assert t.value == -7
    assert shown.by_step.mean_target == pytest.approx(TIMES[1:] / 2)
    assert shown.by_step.mean_state == pytest.approx(TIMES[1:] - 1)

    rows = series_figure._step_panels(shown, Units())
    for time, (state, error, _) in zip(TIMES[1:], rows.values(), strict=True):
        (view,) = error.views
        expected = time - 1 - time * pixel_centres(view)[0]
        assert view.images["error"][view.inside] == pytest.approx(expected[view.inside], abs=1e-7)
        assert state.scale.get_clim() == pytest.approx((1, 4))
        assert error.scale.get_clim()[1] == pytest.approx(4, abs=0.3)


def test_snapshots_go_where_the_state_changes():
    control = [1.0 * (10 <= k < 18) for k in range(40)]
    series = evaluate(transient(unit_space(2), np.arange(41.0)), control)
    assert list(scene_of_series(series).scenes) == [11, 13, 15, 39]
    control[30] = lambda x: x[0] - 0.5
    series = evaluate(transient(unit_space(2), np.arange(41.0)), control)
    assert 30 in scene_of_series(series).scenes


@pytest.mark.parametrize("name", [None, "_MW-06"])
def test_readings_are_drawn_against_time_without_the_masked(name):
    readings = np.ma.array(
        [[1.0, 5, 7], [2, 1e9, 7], [3, 4, 7]], mask=[[0, 0, 1], [0, 1, 1], [0, 0, 1]]
    )
    points = {"a": [0.2, 0.2], name: [0.7, 0.4], "c": [0.5, 0.9]}
    sensors = Sensors(points if name else list(points.values()))
    series = evaluate(transient(unit_space(4), observe_on=sensors, target=readings), 1.0)
    page = page_of(series, {"time": "min", "state": "ppm"})
    first, fitted, second, _ = (line.get_xydata() for line in chart(page, "state (ppm)").lines)
    assert first.tolist() == [[2, 1], [4, 2], [5, 3]]
    assert np.array_equal(second[:, 1], [5, np.nan, 4], equal_nan=True)
    assert fitted[:, 1] == pytest.approx([1, 3, 4])
    assert {"time (min)", "$t$ = 4 min", f"sensor {name or 1}"} <= texts(page)
    assert "Tracking error (ppm)" not in texts(page)


@pytest.mark.parametrize("levels", ["density", "total"])
def test_pads_on_a_wall_show_their_levels_by_name(levels):
    V = unit_space(2, 3)
    pads = {
        name: facets_where(V, lambda x, side=side: (x[2] < 1e-9) & (side * (x[0] - 0.5) > -1e-9))
        for name, side in (("left", -1), ("right", 1))
    }
    top = facets_where(V, lambda x: x[2] > 1 - 1e-9)
    problem = transient(V, control_on=Candidates(pads, levels), observe_on=top)
    series = evaluate(problem, {"right": [4.0, 0.0, -2.0]})
    page, shown = page_of(series, ("m", "K", "W/m²", "s")), scene_of_series(series)
    assert chart(page, "level (W/m²)")["1  right"].get_ydata()[1:] == pytest.approx([4, 0, -2])
    assert {"the −z side, mirrored", "the +z side", "1 of 2 candidates in use"} <= texts(page)
    assert shown.control_range.tolist() == [-2, 4]
    face_on = shown.placement.views["control"][1]
    expected = np.sqrt(5) * (pixel_centres(face_on)[0] > 0.5)
    assert face_on.images["control"][face_on.inside] == pytest.approx(expected[face_on.inside])


def test_load_cases_may_observe_different_things():
    V = unit_space(4)
    common = {"alpha": 1, "beta": 0, "control_on": Candidates({"all": ufl.dx}), **insulated(V)}
    problems = [
        Problem(V, target=3.0, observe_on=band(V, 0, 0.5), **common),
        Problem(V, target=[1.0], observe_on=Sensors([[0.5, 0.5]]), **common),
    ]
    series = evaluate(LoadCases(problems), {"all": [2.0, -1.0]})
    page = page_of(series)
    assert [bar.get_height() for bar in chart(page, "level")["1  all"]] == pytest.approx([2, -1])
    lines = chart(page, "state")
    assert lines["highest anywhere"].get_ydata() == pytest.approx([2, -1])
    assert lines["mean of the target"].get_ydata() == pytest.approx([3, np.nan], nan_ok=True)
    assert {"load case", "case 0", "case 1"} <= texts(page)


def test_one_step_without_control_and_a_solve_that_stopped(shared_path):
    V = unit_space(4)
    assert "The control is zero everywhere." in texts(page_of(solve(transient(V, [0, 1]))))
    problem = transient(V, target=lambda x: x[0], alpha=1e-4, beta=1e-3)
    stopped = solve(problem, "sgs", max_iterations=1, raise_on_failure=False)
    assert "Stopped: max_iterations" in texts(page_of(stopped))
    stopped.plot(shared_path / "stopped")
    with Image.open(shared_path / "stopped.png") as image:
        assert np.std(image.convert("L")) > 10


@pytest.mark.three_ranks
def test_a_gif_plays_the_first_and_last_steps_and_some_between(shared_path, monkeypatch):
    monkeypatch.setattr(series_scene, "MOST_FRAMES", 3)
    monkeypatch.setattr(gif, "_DPI", 30)
    series = evaluate(transient(unit_space(1), np.arange(22.0)), 1.0)
    series.plot(shared_path / "warming.gif")
    with Image.open(shared_path / "warming.gif") as image:
        frames = [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(image)]
    # The state is uniform, and passes from one end of its scale to the other.
    in_state = np.array([frame[55, 70] for frame in frames])
    viridis = [[68, 1, 84], [33, 145, 140], [253, 231, 37]]
    assert in_state == pytest.approx(np.array(viridis), abs=15)


@pytest.mark.parametrize(
    ("times", "unit", "moment"),
    [
        ([0, 1800, 5400], "s", "$t$ = 1800 s"),
        ([0, 1800, 43200], "s", "$t$ = 0.5 h"),
        ([0, 1 / 3, 43200], "", "$t$ = 0.3333"),
        ([1e6, 1e6 + 0.5, 1e6 + 1], "d", "$t$ = 1000000.5 d"),
    ],
)
def test_times_read_well(times, unit, moment):
    assert Timeline(np.array(times, dtype=float), True).in_unit(unit).label(0) == moment
