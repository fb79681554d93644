"""Numbers read plainly, and no label covers another."""

import re
from functools import cache
from itertools import combinations

import matplotlib
import numpy as np
import pytest
from dolfinx import fem
from general_cases import block
from matplotlib.figure import Figure
from reference_cases import unit_space
from test_candidates_drawn import given
from test_plot import _coarse_pictures, insulated, page_of  # noqa: F401
from test_plot_series import page_of as page_of_series
from test_plot_series import scene_of_series, transient
from test_plot_sources import drawn  # noqa: F401

from dualsparse import Candidates, Problem, Sensors, evaluate, locate
from dualsparse._pictures import charts, series_figure
from dualsparse._pictures.page import STYLE
from dualsparse._pictures.units import Units

pytestmark = pytest.mark.parallel

CORNER = np.array([512_000.0, 5_403_000.0, 0])


@pytest.fixture(autouse=True)
def _as_in_a_file():
    with matplotlib.rc_context(STYLE):
        yield


@cache
def site(dimension):
    domain = block((100, 100, 40)[:dimension], (4,) * dimension)
    domain.geometry.x[:] += CORNER
    return fem.functionspace(domain, ("Lagrange", 1))


def tick_labels(axis):
    low, high = sorted(axis.get_view_interval())
    labels = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=False)
    return [label for place, label in labels if low <= place <= high and label.get_text()]


def readable_labels(page):
    """Those of all ticks, once it is checked that they need no offset and cover nothing."""
    page.draw_without_rendering()
    every = [axis for axes in page.axes for axis in (axes.xaxis, axes.yaxis)]
    assert not [axis for axis in every if axis.get_offset_text().get_text()]
    labels = [label for axis in every for label in tick_labels(axis)]
    boxes = [
        each.get_window_extent() for each in labels + [x.label for x in every if x.label.get_text()]
    ]
    assert not [pair for pair in combinations(boxes, 2) if pair[0].overlaps(pair[1])]
    views = [axes.bbox for axes in page.axes if axes.images]
    assert not [box for box in boxes for view in views if box.overlaps(view)]
    return {label.get_text() for label in labels}


def has(labels, pattern):
    return any(re.fullmatch(pattern, label) for label in labels)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("level", "label"), [(293.0, r"293\.00\d+"), (101_325.0, r"101325\.00\d+")]
)
def test_a_map_and_a_state_far_from_zero(dimension, level, label):
    V = site(dimension)
    problem = Problem(V, target=level, alpha=0, beta=0, **insulated(V))
    page = page_of(evaluate(problem, lambda x: level + 1e-4 * (x[0] - CORNER[0])), "m")
    labels = readable_labels(page)
    assert {"512000", "512100", "5403000", "5403100"} <= labels
    assert has(labels, label)


def test_the_steps_of_a_series_on_a_map():
    series = evaluate(transient(site(2), 2e5 + np.arange(5.0), initial=293.0, target=293.0), 1e-3)
    frames = series_figure.frames(scene_of_series(series), series._answer.report, Units())
    for page in page_of_series(series), next(frames):
        assert {"512000", "5403000", "200002", "293.002"} <= readable_labels(page)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_source_on_a_map(drawn):  # noqa: F811
    V, points = site(2), CORNER[:2] + np.mgrid[25:75:3j, 25:75:3j].reshape(2, -1).T
    data = {"observe_on": Sensors(points, sigma=1e-3), "alpha": 0, "beta": 0, **insulated(V)}
    leak = Candidates({"leak": CORNER[:2] + 50})
    readings = evaluate(Problem(V, target=np.zeros(9), control_on=leak, **data), 500.0).readings
    if page := drawn(locate(Problem(V, target=readings, bounds=(0, None), **data))):
        assert {"512000", "5403100"} <= readable_labels(page)
        notes = [text.get_text() for text in page.texts]
        assert has(notes, r" +y = 54030[\d.]+ \(54030[\d.]+ to 54030[\d.]+\)")


@pytest.mark.parametrize("count", [2, 6, 12])
def test_names_are_whole_and_clear_of_their_bars(count):
    places = {f"WWW heater zone {k}": (0.5, (k + 1) / 16) for k in range(count)}
    page = page_of(given(unit_space(4), places, {name: 0.6**k for k, name in enumerate(places)}))
    page.draw_without_rendering()
    (bars,) = [axes for axes in page.axes if axes.get_ylabel().startswith("share")]
    for name, label in zip(places, bars.get_xticklabels(), strict=True):
        assert label.get_text().endswith(f" {name}")
        assert label.get_window_extent().y1 < bars.bbox.y0


def test_the_names_of_many_load_cases_do_not_overprint():
    names = ["", *(f"storm {k}" for k in range(99))]
    axes = Figure().add_subplot(xlim=(-0.5, 99.5))
    charts.name_along(axes, range(100), names)
    shown = {label.get_position()[0]: label.get_text() for label in axes.get_xticklabels()}
    assert shown.items() <= dict(enumerate(names)).items()
    assert len(readable_labels(axes.figure)) > 20
