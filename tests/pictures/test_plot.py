"""Pictures: the values behind the pixels, then the files."""

import dataclasses
import sys
from functools import cache
from itertools import combinations

from mpi4py import MPI

import basix.ufl
import matplotlib
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from full_disk import file_size_limit
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from reference_cases import cells_where, facets_where, interpolant, reference_problem, unit_space

from dualsparse import InputError, Iteration, Problem, Sensors, solve
from dualsparse._dolfinx import ghosted_mesh
from dualsparse._pictures import charts, colours, figure, formats, marks, panels, raster, sampling
from dualsparse._pictures.cameras import choose_cameras
from dualsparse._pictures.page import STYLE
from dualsparse._pictures.plot import plot
from dualsparse._pictures.renderer import Renderer
from dualsparse._pictures.scene import compose
from dualsparse._pictures.scene import scene_of as scene_through
from dualsparse._pictures.simplices import subdivision
from dualsparse._pictures.units import Units, checked_units

COMM = MPI.COMM_WORLD
parallel = pytest.mark.parallel


@pytest.fixture(autouse=True)
def _coarse_pictures(monkeypatch):
    monkeypatch.setattr(raster, "_PIXELS", 10_000)
    monkeypatch.setattr(sampling, "_FINEST_LEVEL", {1: 4, 2: 4, 3: 2})
    monkeypatch.setitem(STYLE, "savefig.dpi", 40)


@cache
def solved():
    return solve(reference_problem("I", n=8), "newton")


def ramp(x):
    return 1 + x[0] + 2 * x[1]


def insulated(V):
    """Under a uniform control, its state equals that."""
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return {"operator": (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx, "bcs": []}


def solve_for(V, target=ramp, **options):
    return solve(Problem(V, target=target, **{"alpha": 1e-2, "beta": 0.0} | options), "newton")


def scene_of(solution):
    return COMM.bcast(compose(solution._answer)).views


def page_of(solution, units=None):
    scene = COMM.bcast(compose(solution._answer))
    return figure.draw(
        scene, solution._answer.report, checked_units(units, len(scene.contents.parts))
    )


def forced(V, control, **options):
    """The solution whose control is given."""
    bound = interpolant(V, control)
    return solve_for(V, bounds=(bound, bound), discretization="lumped", **options)


def spikes(levels):
    return lambda x: sum(
        level * np.isclose(x[: len(place)].T, place).all(axis=1) for place, level in levels.items()
    )


def badges(axes):
    return {int(text.get_text()): text for text in axes.texts if text.get_text().isdigit()}


def pixel_centres(view):
    """In the view's frame."""
    counts = view.inside.shape[::-1]
    shares = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts))
    return view.low[:, None, None] + (view.high - view.low)[:, None, None] * shares


def area(view, mask):
    return mask.mean() * np.prod(view.high - view.low)


def texts(page):
    return {text.get_text() for text in page.findobj(matplotlib.text.Text)}


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("is_simplex", [True, False])
def test_subdivision_covers_the_reference_cell_once(dimension, is_simplex):
    points, simplices = subdivision(dimension, is_simplex, 3)
    corners = points[simplices]
    x = np.random.default_rng(0).random((200, dimension))
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    weights = (x - corners[:, :1]) @ inverses
    covered = ((weights > 0).all(axis=2) & (weights.sum(axis=2) < 1)).sum(axis=0)
    assert np.array_equal(covered, (x.sum(axis=1) < 1) | (not is_simplex))


@parallel
def test_each_field_shows_on_its_own_region():
    solution = solved()
    (view,) = scene_of(solution)["control"]
    x, y = pixel_centres(view)
    square = (abs(x - 0.5) < 0.5) & (abs(y - 0.5) < 0.5)
    assert np.array_equal(view.inside, square)
    assert np.array_equal(~np.isnan(view.images["target"]), square & (x > 0.5))
    assert np.array_equal(~np.isnan(view.images["control"]), square & (x < 0.5))

    control = view.images["control"]
    integral = fem.assemble_scalar(
        fem.form(solution.control * solution._answer.layout.control.indicator * ufl.dx)
    )
    assert area(view, np.nan_to_num(control)) == pytest.approx(COMM.allreduce(integral), rel=0.03)
    assert area(view, control == 0) > 0.3


@pytest.mark.parametrize("kind", ["number", "P1", "P2", "UFL", "callable", "quadrature"])
def test_every_kind_of_target_is_drawn(kind):
    V = unit_space(8)
    if kind == "quadrature":
        element = basix.ufl.quadrature_element("triangle", degree=2)
        target = interpolant(fem.functionspace(V.mesh, element), ramp)
    else:
        target = {
            "number": 3.0,
            "P1": interpolant(V, ramp),
            "P2": interpolant(fem.functionspace(V.mesh, ("Lagrange", 2)), ramp),
            "UFL": ramp(ufl.SpatialCoordinate(V.mesh)),
            "callable": ramp,
        }[kind]
    (view,) = scene_of(solve_for(V, target))["target"]
    expected = 3.0 if kind == "number" else ramp(pixel_centres(view))[view.inside]
    tolerance = 0.2 if kind == "quadrature" else 1e-12  # nodal means are first-order accurate
    assert view.images["target"][view.inside] == pytest.approx(expected, abs=tolerance)


@parallel
@pytest.mark.three_ranks
def test_curved_cells_are_drawn_curved():
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    x = element.basix_element.points.copy()
    x[:, 1] *= 1 + 2 * x[:, 0] * (1 - x[:, 0])  # adds a third to the unit square
    count = int(COMM.rank == 0)
    domain = ghosted_mesh(COMM, np.arange(9)[None][:count], x[: 9 * count], ufl.Mesh(element))
    V = fem.functionspace(domain, ("Lagrange", 1))
    (view,) = scene_of(solve_for(V, **insulated(V)))["state"]
    assert area(view, view.inside) == pytest.approx(4 / 3, rel=0.03)


@parallel
def test_slices_cut_through_the_strongest_control_and_leave_holes_open():
    cube = unit_space(8, 3).mesh
    kept = np.arange(cube.topology.index_map(3).size_local, dtype=np.int32)
    inside = mesh.compute_midpoints(cube, 3, kept).T
    kept = kept[(abs(inside[0] - 0.625) > 0.125) | (inside[1] < 0.5)]  # a slot of area 1/8
    V = fem.functionspace(mesh.create_submesh(cube, 3, kept)[0], ("Lagrange", 1))
    only_here = interpolant(V, lambda x: np.isclose(x.T, [0.25, 0.375, 0.75]).all(axis=1))
    solution = solve_for(V, bounds=(0, only_here))
    shown = {view.caption: view for view in scene_of(solution)["control"]}

    assert len(shown.keys() & {"x = 0.25", "y = 0.375", "z = 0.75"}) == 2
    view = shown["z = 0.75"]
    x, y = pixel_centres(view)
    square = (abs(x - 0.5) < 0.5) & (abs(y - 0.5) < 0.5)
    assert np.array_equal(view.inside, square & ((abs(x - 0.625) > 0.125) | (y < 0.5)))
    assert view.images["target"][view.inside] == pytest.approx(ramp([x, y])[view.inside])


def test_slices_find_an_observed_region_away_from_the_control():
    V = unit_space(4, 3)
    solution = solve_for(
        V,
        control_on=cells_where(V, lambda x: (x < 0.3).all(axis=0)),
        observe_on=cells_where(V, lambda x: (x > 0.7).all(axis=0)),
    )
    scene = scene_of(solution)
    for name in ("target", "control"):
        for view in scene[name]:
            assert area(view, view.images[name] > 0) == pytest.approx(1 / 16, rel=0.1)


@parallel
@pytest.mark.parametrize("dimension", [2, 3])
def test_boundary_fields_are_drawn_on_their_facets(shared_path, dimension):
    V = unit_space(4, dimension)
    solution = solve_for(
        V,
        ramp(ufl.SpatialCoordinate(V.mesh)),
        **insulated(V),
        bounds=(0.25, 0.25),
        control_on=ufl.ds,
        observe_on=facets_where(V, lambda x: x[0] < 1e-9),
    )
    scene = scene_of(solution)
    if dimension == 2:
        segments, values = scene["target"][0].curves["target"]
        assert values == pytest.approx(ramp(segments.mean(axis=1).T))
        segments, values = scene["control"][0].curves["control"]
        assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(4)
        assert values == pytest.approx(0.25)
    else:
        oblique, face_on = scene["target"]
        seen = area(oblique, ~np.isnan(oblique.images["target"]))
        assert seen == pytest.approx(-oblique.frame[2, 0], rel=0.03)
        expected = ramp([0, pixel_centres(face_on)[0]])[face_on.inside]
        assert face_on.images["target"][face_on.inside] == pytest.approx(expected)
        front, back = scene["control"]
        assert front.frame[2] == pytest.approx(-back.frame[2])
        assert area(back, back.images["control"] > 0) == pytest.approx(
            np.abs(back.frame[2]).sum(), rel=0.03
        )
    solution.plot(shared_path / "boundary.png")
    assert imread(shared_path / "boundary.png").std() > 0.05


def test_sensors_a_zero_control_and_an_empty_history_on_a_thin_domain():
    V = unit_space(8)
    V.mesh.geometry.x[:, 0] *= 50
    points, readings = np.array([[10, 0.5], [40, 0.25]]), [1.0, 3.0]
    solution = solve_for(V, readings, observe_on=Sensors(points), beta=1e9)
    page = page_of(solution)

    (discs,) = [each for each in page.axes[0].collections if len(each.get_offsets()) == 2]
    assert np.array_equal(discs.get_offsets(), points)
    assert discs.get_facecolors()[0, :3].sum() < discs.get_facecolors()[1, :3].sum()
    assert {"Sensor readings", "The control is zero everywhere.", "height ×5"} <= texts(page)
    assert any(text.startswith("no iterations") for text in texts(page))


def test_the_error_is_the_state_minus_the_target_and_a_small_region_is_enlarged():
    V = unit_space(8)
    corner = cells_where(V, lambda x: (x[:2] > 0.7).all(axis=0))
    scene = compose(solve_for(V, beta=1e9, observe_on=corner)._answer)  # the state is zero
    (panel,) = [each for each in panels.solution_panels(scene, Units()) if each.name == "error"]
    (view,) = panel.views
    x, error = pixel_centres(view), view.images["error"]
    observed = (abs(x - 0.875) < 0.125).all(axis=0)
    assert observed.mean() > 0.5
    assert np.array_equal(~np.isnan(error), observed)
    assert error[observed] == pytest.approx(-ramp(x)[observed])


@parallel
@pytest.mark.three_ranks
def test_numbers_follow_the_list_even_for_a_ring_around_another_actuator():
    def control(x):
        ring = np.rint(16 * np.abs(x[:2] - 0.5).max(axis=0))
        return 1.0 * (ring == 4) + 9.0 * (ring == 0) - 20.0 * (ring == 1)

    solution = forced(unit_space(16), control)
    assert [round(256 * each.integral) for each in solution.actuators()] == [-160, 32, 9]
    (view,) = scene_of(solution)["control"]
    rings = {n: 16 * np.abs(x - 0.5).max() for n, x in marks.actuator_places(view).items()}
    assert rings == pytest.approx({1: 1, 2: 4, 3: 0}, abs=0.6)


def test_crowded_numbers_do_not_overprint_and_only_the_strongest_are_given():
    levels = {(i / 32, j / 32): i + j / 10 for i in (2, 4, 6, 8) for j in (2, 4, 6, 8)}
    page = page_of(forced(unit_space(32), spikes(levels)))
    (shown,) = [badges(axes) for axes in page.axes if badges(axes)]
    strongest = sorted(levels, key=levels.get, reverse=True)[:12]
    assert list(shown) == list(range(1, 13))
    assert [text.xy for text in shown.values()] == pytest.approx(np.array(strongest), abs=0.02)
    page.draw_without_rendering()
    discs = [text.get_bbox_patch().get_window_extent() for text in shown.values()]
    for a, b in combinations(discs, 2):
        assert np.linalg.norm((a.min + a.max) - (b.min + b.max)) > a.width + b.width


@parallel
def test_slices_meet_the_strongest_actuator_rather_than_the_highest_peak():
    broad = {(0.25, 0.25, 0.25): 2.0, (0.375, 0.25, 0.25): 1.5, (0.25, 0.375, 0.25): 1.5}
    page = page_of(forced(unit_space(8, 3), spikes(broad | {(0.75, 0.75, 0.75): 3.0})), "mm")
    captions = {text for text in texts(page) if text[1:4] == " = "}
    assert {caption[1:] for caption in captions} == {" = 0.25 mm"}
    for shown in filter(None, map(badges, page.axes)):
        assert shown[2].xy == pytest.approx((0.75, 0.75))
    assert "+ marks one that is out of view" in texts(page)


@parallel
def test_a_hot_underside_is_in_view_and_on_the_scale():
    V = unit_space(4, 3)
    solution = forced(
        V,
        spikes({(0.5, 0.5, 0): 100.0}),
        **insulated(V),
        control_on=facets_where(V, lambda x: x[2] < 1e-9),
        observe_on=facets_where(V, lambda x: x[2] > 1 - 1e-9),
    )
    hottest = COMM.allreduce(solution.state.x.array.max(), op=MPI.MAX)
    state = panels.solution_panels(COMM.bcast(compose(solution._answer)), Units())[1]
    below, above = (np.nanmax(view.images["state"]) for view in state.views)
    assert above < 0.6 * hottest < 0.9 * hottest < below
    assert state.scale.get_clim()[1] >= hottest
    assert above <= state.last_scale.get_clim()[1] < 0.6 * hottest


def test_one_answer_can_be_seen_through_the_cameras_of_another():
    V = unit_space(4, 3)
    first, second = (forced(V, spikes({(c, c, c): 1.0}))._answer for c in (0.25, 0.75))
    cameras = choose_cameras(Renderer.of(first))
    for view in scene_through(Renderer.of(second), cameras).views["control"]:
        assert view.caption.endswith("0.25")
        assert not np.nan_to_num(view.images["control"]).any()


@parallel
def test_each_sensor_has_its_misfit():
    points, readings = np.array([[0.25, 0.5], [0.5, 0.5], [0.75, 0.25]]), np.array([1.0, -2, 0])
    V = unit_space(8)
    solution = solve_for(V, readings, observe_on=Sensors(points))
    state = [
        interpolant(V, spikes({tuple(x): 1.0})).x.array * solution.state.x.array for x in points
    ]
    expected = [sum(COMM.allgather(each[: V.dofmap.index_map.size_local].sum())) for each in state]
    (chart,) = [axes for axes in page_of(solution).axes if axes.get_ylabel() == "misfit"]
    tips = np.array(chart.collections[0].get_segments())[:, 1]
    assert tips == pytest.approx(np.c_[range(3), expected - readings])


@pytest.mark.parametrize("offset", [0, 300])
def test_small_readings_differ_in_colour_beside_a_large_one(offset):
    readings = offset + np.r_[np.linspace(1e-3, 1e-2, 20), 5.0]
    scale, _ = colours.reading_scales(readings, offset + np.array([0, 100.0]))
    assert len({*map(tuple, scale.to_rgba(readings))}) >= 5
    assert scale.get_clim()[0] <= readings.min() < readings.max() <= scale.get_clim()[1]


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 3.1e-5, 0.0047, 0.25, 0.9996, 1]
    assert [*map(formats.percent, shares)] == ["0%", "0.0031%", "0.47%", "25%", "99.960%", "100%"]


def test_a_target_that_is_one_number_is_stated_instead_of_drawn():
    V = unit_space(8)
    shown = texts(page_of(solve_for(V, fem.Constant(V.mesh, -2.5))))
    assert "state − target; the target is −2.5" in shown
    assert "Target" not in shown


def test_units_label_the_axes_and_the_fields():
    page = page_of(solved(), {"length": "mm", "state": "°C", "control": "W/m²"})
    assert {"$x$ (mm)", "State (°C)", "Tracking error (°C)", "Control (W/m²)"} <= texts(page)
    assert checked_units(["m", None, "W"]) == Units("m", "", "W")


@parallel
@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("°C", "what each unit is of.*got '°C'"),
        (("m", "K"), "what each unit is of"),
        ({"temperature": "K"}, "'temperature'; choose from 'length', 'state', 'control'"),
        ({"length": 1000}, r"units\['length'\] must be a string"),
    ],
)
def test_bad_units_are_refused_by_name(shared_path, units, message):
    with pytest.raises(InputError, match=message):
        plot(solved()._answer, shared_path / "picture.png", units)
    assert not any(shared_path.iterdir())


def test_convergence_shows_each_method_and_the_tolerance():
    steps = [("sgs", 1.0), ("sgs", 0.1), ("newton", 1e-3), ("newton", 0.0)]
    steps += [("subspace", 0.1), ("another", 0.1)]
    history = tuple(Iteration(k + 1, *step, 1, 0.0) for k, step in enumerate(steps))
    axes = Figure().add_subplot()
    charts.draw_convergence(
        axes, dataclasses.replace(solved()._answer.report, history=history, tol=1e-5)
    )
    lines = {line.get_label(): line for line in axes.lines}
    assert lines["sGS-mABCD"].get_xydata().tolist() == [[1, 1.0], [2, 0.1]]
    assert lines["Newton"].get_xdata().tolist() == [3, 4]
    assert axes.get_ylim()[0] < lines["Newton"].get_ydata()[-1] < 1e-5
    assert lines["subspace"].get_color() != lines["another"].get_color()
    assert lines["tol = 1e-05"].get_ydata()[0] == 1e-5


def test_the_smallest_control_differs_from_zero():
    scale = colours.control_scale(np.array([-1e8, 1e9]))
    cold, warm = scale.to_rgba(np.array([-1.0, 1.0]))[:, :3] - to_rgb(colours.ZERO)
    assert cold[0] < -0.2
    assert warm[2] < -0.2


def test_temperatures_share_a_scale_that_resolves_them():
    target, state = colours.field_scales(np.full(3, 300.0), np.array([299.5, 300.4]))
    assert target.get_clim() == state.get_clim() == pytest.approx((299.5, 300.4))
    assert len({*map(tuple, target.to_rgba(300 + np.array([-1e-13, 0, 1e-13])))}) == 1
    _, faint = colours.field_scales(np.array([0, 1.0]), np.array([0, 1e-3]))
    assert faint.get_clim()[1] == pytest.approx(1e-3)


@parallel
def test_plot_writes_a_png_and_leaves_matplotlib_alone(shared_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with matplotlib.rc_context({"figure.facecolor": "black", "font.size": 30}):
        before = dict(matplotlib.rcParams.copy())
        solved().plot(shared_path / "new" / "picture")
        assert dict(matplotlib.rcParams.copy()) == before
    pixels = imread(shared_path / "new" / "picture.png")[..., :3]
    assert (pixels[0, 0] == 1).all()
    for colour in (colours.ZERO, colours.ABSENT):
        assert np.isclose(pixels, to_rgb(colour), atol=0.005).all(axis=2).mean() > 0.02


def test_the_suffix_chooses_the_format(shared_path):
    solved().plot(shared_path / "picture.PDF")
    assert (shared_path / "picture.PDF").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match=r"\.xdmf is not one of \.png"):
        solved().plot(shared_path / "picture.xdmf")


@parallel
def test_missing_matplotlib_is_reported_on_every_rank(shared_path, monkeypatch):
    if COMM.rank == 0:
        monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        solved().plot(shared_path / "picture.png")


@parallel
@pytest.mark.parametrize("name", ["picture.png", "picture.pdf", "picture.gif"])
def test_a_failed_write_leaves_the_previous_picture(shared_path, name):
    path, solution = shared_path / name, solved()
    solution.plot(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"{name}: File too large"), file_size_limit(3000):
        solution.plot(path, units="m")
    COMM.Barrier()
    assert {each.name: each.read_bytes() for each in shared_path.iterdir()} == {name: before}
