"""Active limits are marked, and no others."""

import numpy as np
import pytest
import ufl
from matplotlib.colors import to_rgba
from reference_cases import facets_where, unit_space
from test_candidates_drawn import band
from test_plot import (
    _coarse_pictures,  # noqa: F401
    insulated,
    page_of,
    pixel_centres,
    scene_of,
    spikes,
    texts,
)
from test_plot_series import page_of as page_of_series
from test_plot_series import transient

from dualsparse import Candidates, Constraint, Problem, evaluate, solve
from dualsparse._pictures import colours

pytestmark = pytest.mark.parallel


def problem(V, **changes):
    return Problem(V, **{"target": 5.0, "alpha": 0, "beta": 0} | insulated(V) | changes)


def only_at(place, value, elsewhere):
    return lambda x: np.where(spikes({place: 1})(x), value, elsewhere)


def marked(page, marker, **style):
    """The places of one kind of marker, in all views and charts."""
    lines = [line for axes in page.axes for line in axes.lines if line.get_marker() == marker]
    lines = [x for x in lines if all(getattr(x, f"get_{k}")() == v for k, v in style.items())]
    return np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in lines)])


@pytest.mark.three_ranks
def test_the_state_is_marked_where_it_touches_its_ceiling_and_its_floor():
    V = unit_space(4)
    floor, ceiling = only_at((0.75, 0.25), 5.1, 0), only_at((0.25, 0.5), 4.9, np.inf)
    limited = problem(V, alpha=1e-4, state_bounds=(floor, ceiling))
    page = page_of(solve(limited))
    assert marked(page, "^").tolist() == [[0.25, 0.5]]
    assert marked(page, "v", mfc=colours.LIMIT).tolist() == [[0.75, 0.25]]
    assert {"at the ceiling", "at the floor"} <= texts(page)
    page = page_of(solve(limited.replace(state_bounds=(0, 9))))
    assert not {"at the ceiling", "at the floor", "at a bound"} & texts(page)


def test_a_ceiling_that_no_view_shows_is_hollow():
    V = unit_space(4, 3)
    top = facets_where(V, lambda x: x[2] > 1 - 1e-9)
    ceiling = only_at((0.5, 0.25, 0.25), 2.0, np.inf)
    data = {"control_on": Candidates({"top": top}), "observe_on": top}
    page = page_of(solve(problem(V, state_bounds=(None, ceiling), **data)))
    assert marked(page, "^", mfc="none").tolist() == [[0.5, 0.25]]
    assert not marked(page, "^", mfc=colours.LIMIT).size
    assert "out of view" in texts(page)


def test_a_field_is_hatched_at_its_bounds_but_not_where_it_is_off():
    def control(x):
        return np.select([x[0] < 0.3, x[0] < 0.55, x[0] < 0.8], [3.0, 1.0, 0.0], 0.0)

    solution = evaluate(problem(unit_space(8), bounds=(0, 3)), control)
    (view,) = scene_of(solution)["control"]
    x = pixel_centres(view)[0]
    assert np.array_equal(view.images["at bound"], view.inside & (x < 2.5 / 8))
    page = page_of(solution)
    (image,) = [axes for axes in page.axes if axes.images][-1].images
    is_white = (image.get_array() == 255).all(axis=2)
    assert 0.2 < is_white[view.images["at bound"]].mean() < 0.5
    assert not is_white[view.inside & ~view.images["at bound"]].any()
    assert "at a bound" in texts(page)


def test_a_wall_is_hatched_along_the_part_that_is_at_its_bound():
    limited = problem(unit_space(4), control_on=ufl.ds, bounds=(0, 3))
    strokes = marked(page_of(evaluate(limited, lambda x: 3 * x[0])), (2, 2, -45))
    assert strokes[:, 0].min() == pytest.approx(7 / 8, abs=1 / 16)
    assert np.ptp(strokes[strokes[:, 0] > 0.99, 1]) == pytest.approx(1, abs=1 / 8)


@pytest.mark.three_ranks
def test_candidates_at_a_bound_are_hatched_on_the_map_and_in_their_bars():
    V = unit_space(4)
    places = {"free": band(V, 0, 0.25), "full": band(V, 0.5, 0.75), "well": (0.9, 0.4)}
    levels = {"free": 2.5, "full": -2.0, "well": 3.0}
    solution = evaluate(problem(V, control_on=Candidates(places), bounds=(-2, 3)), levels)
    (view,) = scene_of(solution)["control"]
    assert np.array_equal(view.images["at bound"], view.images["control"] == -2)
    page = page_of(solution)
    assert marked(page, (2, 2, -45)).tolist() == [[0.9, 0.4]]
    (bars,) = [axes.patches for axes in page.axes if axes.get_ylabel().startswith("share")]
    assert [bool(bar.get_hatch()) for bar in bars] == [True, False, True]  # well, free, full


def test_a_constraint_that_binds_has_its_value_and_its_price():
    limits = {"supply": Constraint(effort=1.0, upper=3), "loose": Constraint(effort=1.0, upper=9)}
    limited = problem(unit_space(4), control_on=Candidates({"all": ufl.dx}), constraints=limits)
    shown = texts(page_of(solve(limited)))
    assert {"supply = 3, price 2", "3"} <= shown  # the slope of ½(u − 5)², and the bar's number
    capped = limited.replace(state_bounds=(None, 1.0))
    assert "state at the ceiling, price 4" in texts(page_of(solve(capped)))
    assert not [text for text in shown if "loose" in text]
    assert "supply = 4, which breaks its limit" in texts(page_of(evaluate(limited, 4.0)))


@pytest.mark.three_ranks
def test_a_schedule_is_marked_at_its_ramp_and_its_bound():
    """It rises by its ramp from what the first step's supply allows, up to its bound."""
    V = unit_space(4)
    places = Candidates({"a, off": band(V, 0, 0.5), "b": ufl.dx})
    supply = Constraint(effort=1.0, upper=[1, 9, 9, 9])
    data = {"bounds": {"a, off": (0, 0), "b": (0, 3.5)}, "ramp": {"b": 1.0}, "alpha": 0}
    data |= {"target": 100.0, "control_on": places, "constraints": {"supply": supply}}
    series = solve(transient(V, np.arange(5.0), **data))
    page = page_of_series(series)
    assert marked(page, "x") == pytest.approx(np.array([[1, 1.5], [2, 2.5]]), abs=1e-4)
    assert marked(page, "o") == pytest.approx(np.array([[3.5, 3.5]]), abs=1e-4)
    price = series.constraints["supply"].price[0]
    assert {"at its ramp", "at a bound", f"supply = 1, price {price:.3g}"} <= texts(page)
    assert active_times(page) == [(0, 1)]


def test_the_steps_at_the_ceiling_are_marked():
    data = {"control_on": Candidates({"all": ufl.dx}), "alpha": 0, "bounds": (0, 1)}
    ceiling = only_at((0.5, 0.25), 2.5, np.inf)
    data |= {"target": 9.0, "state_bounds": (None, ceiling)}
    page = page_of_series(solve(transient(unit_space(4), np.arange(4.0), **data)))
    assert active_times(page) == [(2, 3)]
    assert marked(page, "^").tolist() == [[0.5, 0.25]]


def active_times(page):
    (bars,) = [
        each
        for axes in page.axes
        for each in axes.collections
        if [*map(tuple, each.get_facecolor())] == [to_rgba(colours.LIMIT)]
    ]
    return [(x.vertices[:, 0].min(), x.vertices[:, 0].max()) for x in bars.get_paths()]
