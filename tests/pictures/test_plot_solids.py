"""Where a solid is cut, and what it hides."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from general_cases import between
from reference_cases import cells_where, facets_where, unit_space
from test_plot import _coarse_pictures, area, insulated, scene_of  # noqa: F401

from dualsparse import Candidates, Problem, evaluate

pytestmark = pytest.mark.parallel


def given(V, control, **changes):
    return evaluate(Problem(V, target=1.0, alpha=1, beta=0, **insulated(V), **changes), control)


def rod(axis, first, second):
    """One cell thick on a mesh of eight across, so that all its nodes lie on its surface."""
    corner = np.array([0, first, second]) / 8
    return between(np.roll(corner, axis), np.roll(corner + np.array([7, 1, 1]) / 8, axis))


def without(V, inside):
    cells = np.arange(V.mesh.topology.index_map(3).size_local, dtype=np.int32)
    kept = cells[~inside(mesh.compute_midpoints(V.mesh, 3, cells).T)]
    return fem.functionspace(mesh.create_submesh(V.mesh, 3, kept)[0], ("Lagrange", 1))


def distance_to_axis(view, axis, centre):
    """Of a slice from the line through the centre; infinite if it cuts across that."""
    normal = int(np.abs(view.frame[2]).argmax())
    return np.inf if normal == axis else abs(np.nanmean(view.images["depth"]) - centre[normal])


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("kind", ["candidates", "free field"])
def test_the_first_slice_has_the_axis_of_the_strongest_cartridge(axis, kind):
    V, strong, weak = unit_space(8, 3), rod(axis, 5, 2), rod(axis, 1, 4)
    if kind == "candidates":
        places = Candidates({"weak": cells_where(V, weak), "strong": cells_where(V, strong)})
        solution = given(V, {"weak": 1.0, "strong": 2.0}, control_on=places)
    else:
        region = cells_where(V, lambda x: strong(x) | weak(x))
        solution = given(V, lambda x: 2.0 * strong(x) + weak(x), control_on=region)
    view = scene_of(solution)["control"][0]
    assert distance_to_axis(view, axis, np.roll([0, 5.5, 2.5], axis) / 8) < 1e-3
    assert area(view, view.images["actuator"] == 1) == pytest.approx(7 / 64, rel=0.1)


def test_the_first_slice_has_the_axis_of_a_bore():
    V = without(unit_space(8, 3), bore := rod(2, 5, 2))
    solution = given(V, 1.0, control_on=Candidates({"bore": facets_where(V, bore)}))
    assert distance_to_axis(scene_of(solution)["error"][0], 2, np.array([5.5, 2.5, 0]) / 8) < 1e-3


def test_a_candidate_of_several_cartridges_is_cut_along_one():
    V, corners = unit_space(8, 3), [(1, 1), (5, 6)]
    zone = cells_where(V, lambda x: np.any([rod(0, *each)(x) for each in corners], axis=0))
    view = scene_of(given(V, 1.0, control_on=Candidates({"zone": zone})))["control"][0]
    assert min(distance_to_axis(view, 0, (np.r_[0, x] + 0.5) / 8) for x in corners) < 1e-3


@pytest.mark.parametrize("floor", [0.625, 0.125])
def test_a_mould_hides_its_cavity_from_below(floor):
    cavity = between((0.25, 0.375, floor), (0.75, 0.75, 1))
    V = without(unit_space(8, 3), cavity)
    heaters = facets_where(V, lambda x: x[2] < 1e-9)
    scene = scene_of(given(V, 1.0, control_on=heaters, observe_on=facets_where(V, cavity)))
    for view in (view for views in scene.values() for view in views):
        assert np.isnan(view.images["target"]).all() == (view.frame[2, 2] < 0)
    assert [view.frame[2, 2] > 0 for view in scene["error"]] == [True, True]
    if floor > 0.5:  # only a deep one has to show through the sides
        for view in scene["error"]:
            opening = 0.5 * 0.375 * view.frame[2, 2]
            assert area(view, ~np.isnan(view.images["target"])) == pytest.approx(opening, rel=0.05)


def test_a_deep_bore_shows_through_the_body_and_says_so():
    V = without(unit_space(8, 3), bore := rod(0, 3, 4))
    view = scene_of(given(V, 1.0, control_on=facets_where(V, bore)))["control"][0]
    outline = np.abs(view.frame[2]) @ [1, 7, 7] / 64
    assert area(view, view.images["control"] > 0) == pytest.approx(outline, rel=0.1)
    assert view.caption.startswith("inside")
