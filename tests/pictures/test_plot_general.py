"""Pictures of states that are not one scalar of degree 1, compared with exact fields."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from general_cases import arguments, between, block, held, mixed, part, plane, shaped
from matplotlib.quiver import Quiver
from PIL import Image
from test_plot import _coarse_pictures, area, page_of, pixel_centres, scene_of, texts  # noqa: F401
from test_plot_series import chart, scene_of_series
from test_plot_series import page_of as page_of_series
from test_plot_sources import drawn  # noqa: F401

from dualsparse import Candidates, InputError, LoadCases, Problem, Sensors, evaluate, locate
from dualsparse._pictures import figure, gif, marks
from dualsparse._pictures.contents import Contents
from dualsparse._pictures.scene import compose
from dualsparse._pictures.units import Units

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
CHORDS = 0.02  # a picture is linear between its samples


def bending(x):
    return [-2 * x[0] * x[1], x[0] ** 2]


def sagging(x):
    return [0, 0, x[0] ** 2]


def space(degree, shape=(), cells=(4, 2)):
    return fem.functionspace(block((2, 1, 1)[: len(cells)], cells), ("P", degree, shape or None))


def shown(view, name):
    """The places of a field's pixels in the view, and its values."""
    defined = ~np.isnan(view.images[name])
    assert defined.any()
    return pixel_centres(view)[:, defined], view.images[name][defined]


@pytest.mark.three_ranks
def test_a_quadratic_state_is_curved_between_the_vertices():
    (view,) = scene_of(evaluate(shaped(space(2, cells=(1, 1)), lambda x: x[0] ** 2), 1))["state"]
    (x, _), values = shown(view, "state")
    assert values == pytest.approx(x**2, abs=0.07)  # from the vertices alone it is off by 1


@pytest.mark.parametrize("kind", ["numbers", "Constant", "UFL", "callable"])
def test_the_error_of_a_vector_is_the_magnitude_of_the_difference(kind):
    V = space(2, (2,))
    target = {
        "numbers": (3, -4),
        "Constant": fem.Constant(V.mesh, (3.0, -4.0)),
        "UFL": ufl.as_vector([3, -4]),
        "callable": lambda _: [3, -4],
    }[kind]
    solution = evaluate(shaped(V, lambda _: [-3, 4], target=target), 1)
    (view,) = scene_of(solution)["error"]
    for name, size in {"target": 5, "state": 5, "error": 10}.items():
        assert shown(view, name)[1] == pytest.approx(size)
    page = page_of(solution, ("m", "mm", "Pa"))
    assert {"Target, magnitude (mm)", "State, magnitude (mm)", "|state − target|"} <= texts(page)
    directions = [np.angle(each.U + 1j * each.V).mean() for each in page.findobj(Quiver)]
    assert directions == pytest.approx(np.angle([3 - 4j, -3 + 4j, -3 + 4j]))


@pytest.mark.parametrize("kind", ["ds", "dS"])
def test_a_gradient_is_drawn_on_the_observed_facets_of_a_solid(kind):
    V = space(2, cells=(2, 2, 2))
    height = 1 if kind == "ds" else 0.5
    y, _, x = arguments(V)
    seen = {"observe_on": part(V.mesh, kind, plane(2, height)), "observe_via": y.dx(0)}
    solution = evaluate(shaped(V, lambda x: x[0] * (x[1] + x[2]), target=x[1], **seen), 1)
    face_on = scene_of(solution)["error"][1]
    assert shown(face_on, "error")[1] == pytest.approx(height, abs=1e-6)
    (_, across), values = shown(face_on, "observed")
    assert values == pytest.approx(across + height, abs=1e-6 if kind == "ds" else 0.25)


def test_a_flux_is_drawn_along_its_wall():
    V = space(2)
    flux = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.FacetNormal(V.mesh))
    seen = {"observe_on": part(V.mesh, "ds", plane(0, 2)), "observe_via": flux, "target": 1.0}
    (view,) = scene_of(evaluate(shaped(V, lambda x: x[0] ** 2, **seen), 1))["error"]
    for name, value in {"observed": 4, "error": 3}.items():
        assert view.curves[name][0][..., 0] == pytest.approx(2)
        assert view.curves[name][1] == pytest.approx(value)


def test_slices_of_a_field_meet_the_spot_that_the_target_asks_for():
    V = space(1, cells=(6, 3, 3))
    y, v, _ = arguments(V)
    spot = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    spot.interpolate(between((4 / 3, 2 / 3, 0), (5 / 3, 1, 1 / 3)))
    problem = Problem(
        V,
        operator=ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        bcs=[held(V, plane(0, 2))],
        control_on=part(V.mesh, "ds", plane(0, 0)),
        observe_via=-ufl.grad(y),
        target=spot * ufl.as_vector([0, 4, 0]),
        alpha=1,
        beta=0,
    )
    for view in scene_of(evaluate(problem, 3.0))["error"]:  # the field is (3, 0, 0)
        assert shown(view, "observed")[1] == pytest.approx(3)
        assert area(view, np.isclose(view.images["error"], 5)) == pytest.approx(1 / 9, rel=0.1)


def test_with_a_target_of_zero_the_slices_meet_the_strongest_field():
    V = space(2, cells=(6, 3, 3))
    y, v, x = arguments(V)
    data = {"control_on": part(V.mesh, "ds", plane(0, 0)), "observe_via": ufl.grad(y)}
    problem = shaped(V, lambda _: 1.0, source=x[2] ** 2 * v * ufl.dx, **data)
    solution = evaluate(problem, 0.0)  # the field is (0, 0, 2z)
    (level,) = [view for view in scene_of(solution)["target"] if view.axes == [0, 1]]
    assert shown(level, "observed")[1].min() > 1.25
    titles = texts(page_of(solution))
    assert "the target is 0" in titles
    assert not [title for title in titles if "Tracking error" in title]


@pytest.mark.three_ranks
def test_a_beam_is_bent_by_the_round_factor_in_its_title():
    solution = evaluate(shaped(space(2, (2,)), lambda x: [0, x[0] ** 2]), 3e-5)
    (view,) = scene_of(solution)["deformed"]
    assert "Displacement (m), drawn ×2,000" in texts(page_of(solution, {"state": "m"}))
    x, y = pixel_centres(view)
    for mask, rise in (view.inside, 0.06 * x**2), (view.rest, 0):
        depth = np.minimum(1 - abs(x - 1), 0.5 - abs(y - rise - 0.5))
        assert np.array_equal(mask[abs(depth) > 1e-3], depth[abs(depth) > 1e-3] > 0)
    assert area(view, view.inside) == pytest.approx(2, rel=0.02)
    assert view.images["state"][view.inside] / 3e-5 == pytest.approx(
        x[view.inside] ** 2, abs=CHORDS
    )


def test_a_solid_is_cut_along_its_displacement():
    solution = evaluate(shaped(space(2, (3,), (4, 1, 1)), sagging), -1e-3)
    surface, cut = COMM.bcast(compose(solution._answer, exaggeration=125)).views["deformed"]
    (x, z), _ = shown(cut, "state")
    assert cut.axes == [0, 2]
    assert abs(z + x**2 / 8 - 0.5).max() == pytest.approx(0.5, abs=CHORDS)
    corner = surface.frame[:2] @ [2, 0, -0.5]
    assert np.linalg.norm(shown(surface, "state")[0].T - corner, axis=1).min() < 0.05


def test_a_membrane_in_space_is_seen_to_sag():
    solid = block((2, 1, 1), (4, 2, 1))
    floor = mesh.locate_entities_boundary(solid, 2, plane(2, 0))
    V = fem.functionspace(mesh.create_submesh(solid, 2, floor)[0], ("P", 2, (3,)))
    (view,) = scene_of(evaluate(shaped(V, sagging, target=None), -0.05))["deformed"]
    places, sizes = shown(view, "state")
    x, _ = np.linalg.solve(view.frame[:2, :2], places + sizes * view.frame[:2, 2:])
    assert view.exaggeration == 1
    assert sizes == pytest.approx(0.05 * x**2, abs=0.05 * CHORDS)


def test_a_velocity_deforms_nothing_and_bad_factors_are_refused(shared_path):
    flow = evaluate(shaped(space(2, (2,)), bending), 1)
    scene = COMM.bcast(compose(flow._answer, exaggeration=0))
    titles = texts(figure.draw(scene, flow._answer.report, Units()))
    assert "State, magnitude" in titles
    assert not [title for title in titles if "Displacement" in title]
    with pytest.raises(InputError, match="exaggeration must be"):
        flow.plot(shared_path / "flow.png", exaggeration=-1)
    with pytest.raises(InputError, match="exaggeration needs a displacement"):
        evaluate(shaped(space(2), lambda x: x[0]), 1).plot(shared_path / "y.png", exaggeration=5)
    assert not any(shared_path.iterdir())


def test_each_part_of_a_mixed_state_has_its_panel_and_its_unit(shared_path):
    V = mixed(block((2, 1), (4, 2)), (1, ()), (2, (2,)))
    via = ufl.split(ufl.TrialFunction(V))[1][1]
    solution = evaluate(shaped(V, lambda x: [300 + x[1], *bending(x)], observe_via=via), 1)
    (view,) = scene_of(solution)["state"]
    x, _ = shown(view, "state")
    exact = {"state": 300 + x[1], "state_1": np.hypot(*bending(x)), "observed": x[0] ** 2}
    for name, values in exact.items():
        assert shown(view, name)[1] == pytest.approx(values, abs=CHORDS)
    assert {
        "State 0 (K)",
        "300 to 301 K on the whole mesh",
        "Observed: state 1 along y (m)",
        "Displacement (m), drawn ×0.05",
    } <= texts(page_of(solution, {"state": ("K", "m")}))
    with pytest.raises(InputError, match="one for each part of the state: it has 2, not 3"):
        solution.plot(shared_path / "lens.png", units={"state": ("K", "m", "m")})


@pytest.mark.parametrize(
    ("via", "title", "has_unit"),
    [
        (lambda y: y[0], "Observed: state along x", True),
        (lambda y: -y[1], "Observed: −state along y", False),
        (lambda y: -ufl.grad(y[0]), "Observed: |−∇state along x|", False),
        (lambda y: 2 * y[0], "Observed quantity", False),
    ],
)
def test_only_components_of_the_state_have_its_unit(via, title, has_unit):
    V = space(2, (2,))
    solution = evaluate(shaped(V, bending, observe_via=via(ufl.TrialFunction(V))), 1)
    contents = Contents.of(solution._answer.layout)
    assert contents.title == title
    assert Units(state="m").of_observed(contents) == "m" * has_unit
    assert Units(state="m", observed="nm").of_observed(contents) == "nm"


@pytest.mark.parametrize("cells", [(4, 2), (4, 2, 2)])
def test_a_film_is_drawn_between_its_layers(cells):
    V = space(1, cells=cells)
    film = part(V.mesh, "dS", lambda x: plane(len(cells) - 1, 0.5)(x) & (x[0] > 0.9))
    solution = evaluate(shaped(V, lambda _: 1.0, control_on=film), lambda x: x[0])
    view = scene_of(solution)["control"][0]
    if len(cells) == 2:
        segments, values = view.curves["control"]
        assert segments[..., 1] == pytest.approx(0.5)
        assert np.abs(np.diff(segments[..., 0])).sum() == pytest.approx(1)
        assert values == pytest.approx(segments[..., 0].mean(axis=1))
    else:
        places, values = shown(view, "control")
        x, _ = np.linalg.solve(view.frame[:2, :2], places - 0.5 * view.frame[:2, 2:])
        assert values == pytest.approx(x)
        assert area(view, view.images["control"] > 0) == pytest.approx(view.frame[2, 2], rel=0.05)
        assert view.caption.startswith("inside")


def test_candidates_of_every_kind_lie_at_their_places():
    V = space(2, (2,))
    _, v, x = arguments(V)
    places = {
        "patch": v[0].dx(0) * part(V.mesh, "dx", between((0, 0), (0.5, 0.5))),
        "film": part(V.mesh, "dS", plane(0, 1)),
        "edge": v[1] * part(V.mesh, "ds", plane(0, 2)),
        "pattern": ufl.conditional(x[0] > 1, 1, 0) * v[0] * ufl.dx,
    }
    levels = {"patch": 4.0, "film": -3.0, "edge": 2.0, "pattern": 1.0}
    solution = evaluate(shaped(V, bending, control_on=Candidates(places)), levels)
    scene = COMM.bcast(compose(solution._answer))
    (view,) = scene.views["control"]
    found = marks.actuator_places(view)
    assert np.array([found[k] for k in (1, 2, 3)]) == pytest.approx(
        np.array([[0.25, 0.25], [1, 0.5], [2, 0.5]]), abs=0.07
    )
    segments, values = view.curves["control"]
    assert values == pytest.approx(np.where(segments[:, 0, 0] < 1.5, -3, 2))
    assert scene.candidates.points[3, :2] == pytest.approx([1.5, 0.5])


def vector_sensors(readings):
    points = {"A": (0.5, 0.25), "B": (1.5, 0.75), "C": (1.0, 0.5)}
    return {"observe_on": Sensors(points), "target": readings}


def test_a_vector_sensor_is_one_disc_without_its_masked_components():
    readings = np.ma.masked_invalid([[-3, -4], [np.nan, 1], [np.nan, np.nan]])
    page = page_of(
        evaluate(shaped(space(2, (2,)), lambda _: [3, 4], **vector_sensors(readings)), 1)
    )
    (discs,) = [each for each in page.axes[0].collections if len(each.get_offsets()) == 2]
    assert discs.get_offsets().tolist() == [[1.5, 0.75], [0.5, 0.25]]
    (bars,) = [axes.collections[0] for axes in page.axes if axes.get_ylabel() == "misfit"]
    tips = np.array([ends[1] for ends in bars.get_segments() if len(ends) == 2])
    assert tips == pytest.approx(np.array([[0, 6], [1, 8], [3, 3]]))


def test_a_series_charts_each_component_that_a_sensor_reads():
    V = space(2, (2,))
    cases = [shaped(V, bending, **vector_sensors(np.full((3, 2), k))) for k in (1.0, 2.0)]
    page = page_of_series(evaluate(LoadCases(cases), [1.0, -2.0]))
    assert {"sensor A[0]", "sensor C[1]"} <= texts(page)
    assert chart(page, "state").lines[7].get_ydata() == pytest.approx([2.25, -4.5])  # B[1]


def test_steps_share_one_factor_and_one_frame(shared_path, monkeypatch):
    V = space(2, (2,))
    seen = {"observe_via": ufl.grad(ufl.TrialFunction(V)[1]), "target": lambda x: [0, x[0] ** 2]}
    problem = shaped(V, lambda x: [0, x[0] ** 2], **seen)
    series = evaluate(LoadCases([problem, problem]), [0.01, -0.03])
    shown_series = scene_of_series(series)
    assert shown_series.by_step.mean_state == pytest.approx([0.02, 0.06])
    assert shown_series.by_step.mean_target == pytest.approx([4 / 3, 4 / 3])
    (first,), (second,) = (scene.views["deformed"] for scene in shown_series.scenes.values())
    assert first.exaggeration == second.exaggeration == 2
    assert np.array_equal(first.rest, second.rest)
    assert shown(first, "state")[0][1].max() == pytest.approx(1.08, abs=CHORDS)
    assert shown(second, "state")[0][1].min() == pytest.approx(-0.24, abs=CHORDS)
    lines = chart(page_of_series(series), "observed, magnitude")
    assert "highest anywhere" not in lines  # the state has another unit

    monkeypatch.setattr(gif, "_DPI", 30)
    series.plot(shared_path / "beam.gif")
    with Image.open(shared_path / "beam.gif") as image:
        assert image.n_frames == 2


def test_load_cases_that_observe_different_things(shared_path):
    V = space(2, (2,))
    y = ufl.TrialFunction(V)
    along_x, along_y, whole = (shaped(V, bending, observe_via=via) for via in (y[0], y[1], y))
    page = page_of_series(evaluate(LoadCases([along_x, along_y]), 1.0), {"state": "m"})
    assert "Observed quantity (m)" in texts(page)
    with pytest.raises(InputError, match="load cases whose observe_via differ in shape"):
        evaluate(LoadCases([along_x, whole]), 1.0).plot(shared_path / "cases.png")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_force_is_located_from_vector_sensors(drawn):  # noqa: F811
    V = space(2, (2,), (8, 4))
    y, v, _ = arguments(V)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (6, 2)) * [2, 1]
    data = {"operator": ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx, "bcs": [held(V, plane(0, 0))]}
    data |= {"control_via": v[0] + 2 * v[1], "observe_on": Sensors(points, sigma=0.01)}
    data |= {"alpha": 0, "beta": 0, "control_on": Candidates({"a": (0.5, 0.5), "b": (1.5, 0.25)})}
    readings = evaluate(Problem(V, target=np.zeros((6, 2)), **data), {"b": 3.0}).readings
    if page := drawn(locate(Problem(V, target=readings, **data))):
        assert {"State, magnitude, and sources", "1:  b", "5[1]"} <= texts(page)
        dots = page.axes[0].collections
        assert [[1.5, 0.25]] in [np.round(each.get_offsets(), 9).tolist() for each in dots]
