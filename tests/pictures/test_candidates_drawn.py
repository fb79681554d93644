"""Pictures of candidates, and of controls that were given instead of solved for."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba
from PIL import Image
from reference_cases import cells_where, facets_where, unit_space
from test_plot import (
    _coarse_pictures,  # noqa: F401
    area,
    badges,
    insulated,
    page_of,
    pixel_centres,
    scene_of,
    solved,
    texts,
)

from dualsparse import Candidates, Problem, evaluate, solve
from dualsparse._pictures import colours

pytestmark = pytest.mark.parallel


def given(V, places, levels):
    problem = Problem(V, target=1, alpha=1, beta=0, control_on=Candidates(places), **insulated(V))
    return evaluate(problem, levels)


def band(V, low, high):
    return cells_where(V, lambda x: (x[0] > low - 1e-9) & (x[0] < high + 1e-9))


def control_axes(page):
    return next(axes for axes in page.axes if badges(axes))


@pytest.mark.three_ranks
def test_pads_have_their_very_levels_and_outlines():
    V = unit_space(4)
    pads = {"a": band(V, 0, 0.25), "b": band(V, 0.25, 0.5), "off": band(V, 0.5, 0.75)}
    solution = given(V, pads, {"a": 1.0, "b": -3.0})
    (view,) = scene_of(solution)["control"]
    x = pixel_centres(view)[0][view.inside]
    expected = np.select([x < 0.25, x < 0.5, x < 0.75], [1, -3, 0], np.nan)
    assert np.array_equal(view.images["control"][view.inside], expected, equal_nan=True)

    page = page_of(solution)
    axes = control_axes(page)
    assert {n: text.xy[0] for n, text in badges(axes).items()} == pytest.approx(
        {1: 0.375, 2: 0.125}, abs=0.03
    )
    faint, dark = (each for each in axes.collections if isinstance(each, LineCollection))
    assert tuple(faint.get_color()[0]) == to_rgba(colours.FAINT)
    (outline,) = faint.get_segments()
    assert [*outline.min(axis=0), *outline.max(axis=0)] == pytest.approx(
        [0.5, 0, 0.75, 1], abs=0.02
    )
    assert len(dark.get_segments()) == 2
    assert {"2 of 3 candidates in use", "2  a", "1  b"} <= texts(page)


def test_overlapping_pads_add_up():
    V = unit_space(4)
    solution = given(V, {"a": band(V, 0, 0.5), "b": band(V, 0.25, 1)}, {"a": 1.0, "b": 2.0})
    (view,) = scene_of(solution)["control"]
    assert area(view, view.images["control"] == 3) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("dimension", [2, 3])
def test_points_and_wall_pads_are_marked_and_numbered(dimension):
    V = unit_space(4, dimension)
    points = np.array([[0.3, 0.6, 0.4], [0.8, 0.1, 0.7]])
    places = {"$well": points[0, :dimension], "idle": points[1, :dimension]}
    places["wall"] = facets_where(V, lambda x: x[0] > 1 - 1e-9)
    solution = given(V, places, {"$well": -5.0, "wall": 2.0})
    page, view = page_of(solution), scene_of(solution)["control"][0]
    page.draw_without_rendering()

    axes, seen = control_axes(page), points[:, :dimension] @ view.frame[:2, :dimension].T
    marks = [each for each in axes.collections if isinstance(each, PathCollection)]
    assert np.vstack([each.get_offsets().data for each in marks]) == pytest.approx(seen[::-1])
    (layer,) = {text.zorder for text in axes.texts if text.get_text().isdigit()}
    assert marks[0].zorder < layer < marks[1].zorder
    assert [tuple(fill) for each in marks for fill in each.get_facecolors()] == [
        *map(to_rgba, (colours.ZERO, colours.NEGATIVE))
    ]
    assert badges(axes)[1].xy == pytest.approx(seen[0])
    assert 2 in badges(axes)
    assert "+ marks one that is out of view" not in texts(page)


def test_a_given_control_has_no_convergence():
    V = unit_space(4)
    problem = Problem(V, target=1, alpha=0, beta=1e-2, bounds=(0, 5))
    assert not [text for text in texts(page_of(evaluate(problem, 1.0))) if "Stopped" in text]
    assert "iteration" not in texts(page_of(evaluate(problem, 0.0)))
    assert {"Convergence", "relative gap"} <= texts(page_of(solve(problem)))


def test_a_gif_of_one_state_is_a_still_picture(shared_path):
    solved().plot(shared_path / "still.gif")
    with Image.open(shared_path / "still.gif") as image:
        assert (image.format, image.n_frames) == ("GIF", 1)
        assert image.convert("RGB").getpixel((0, 0)) == (255, 255, 255)
