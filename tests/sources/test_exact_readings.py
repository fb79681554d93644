"""Exact readings give the exact sources, wherever they may lie."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from independent_qp import unstructured
from source_cases import COMM, GRID, LEAKS, RATES, WELLS, body, build, located, plume, simulated

import dualsparse
from dualsparse._dolfinx import ghosted_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def assert_found(site, points, places, rates, sigma=1e-4, scale=1.0, **changes):
    """The rates must come in falling order of size."""
    found = located(site, points, simulated(site, points, places, rates), sigma, **changes)
    assert [x.position for x in found.sources] == pytest.approx(np.array(places), abs=1e-6 * scale)
    assert [x.rate for x in found.sources] == pytest.approx(np.array(rates), rel=1e-5)
    assert found.chi2 < 1e-4 and found.suspects == []
    return found


def on_faces(dimension, count=24):
    points, each = np.random.default_rng(0).uniform(0, 1, (count, dimension)), np.arange(count)
    points[each, each % dimension] = each // dimension % 2
    return points


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("points", [GRID, WELLS], ids=["regular", "irregular"])
def test_in_a_plume(points, count):
    assert_found(plume(), points, LEAKS[:count], RATES[:count], scale=600)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_source_and_a_sink_in_a_body_at_room_temperature(cell):
    dimension = 2 if cell in ("triangle", "quadrilateral") else 3
    domain = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = domain(COMM, *[6] * dimension, getattr(mesh.CellType, cell))
    x = domain.geometry.x
    x[:, 0] += 0.2 * np.prod(np.sin(np.pi * x[:, :dimension]), axis=1)  # no cell stays affine
    places = np.array([(0.31, 0.42, 0.57), (0.78, 0.69, 0.23)])[:, :dimension]
    assert_found(body(domain, bounds=None), on_faces(dimension), places, [-40, 25])


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
@pytest.mark.parametrize("place", [(1, 0.71, 0.99), (0.99, 0.71, 1), (0, 1, 0.4)])
def test_on_the_walls_of_a_box_and_next_to_its_edges(cell, place):
    site = body(mesh.create_unit_cube(COMM, 5, 5, 5, cell))
    assert_found(site, on_faces(3), [(0.33, 0, 0.41), place], [40, 25], control_on=ufl.ds)


def half_ring():
    """Six curved cells, from the radius 1 to 2."""
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    steps = (2 * element.basix_element.points).round().astype(int)
    cells = np.array([steps @ (1, 3) + 6 * k for k in range(6)])
    angles, radii = np.mgrid[0 : np.pi : 13j, 1:2:3j].reshape(2, -1)
    x, count = np.c_[radii * np.cos(angles), radii * np.sin(angles)], int(COMM.rank == 0)
    return ghosted_mesh(COMM, cells[: 6 * count], x[: 39 * count], ufl.Mesh(element))


@pytest.mark.three_ranks
@pytest.mark.parametrize("radius, region", [(1.7, ufl.dx), (2.0, ufl.ds)])
def test_in_a_curved_cell_and_on_a_curved_wall(radius, region):
    def polar(radii, angles):
        return np.c_[radii * np.cos(angles), radii * np.sin(angles)]

    points = polar(np.resize([1.1, 1.9], 14), np.linspace(0.1, 3, 14))
    place = polar(radius, np.pi * 5 / 12)  # midway, where the chord is furthest from the wall
    assert_found(body(half_ring()), points, place, [3.0], control_on=region)


def test_in_a_thin_board_far_from_the_origin():
    origin, size = np.array([5e5, 4e6, 0]), np.array([1, 0.6, 0.01])
    site = body(mesh.create_box(COMM, [origin, origin + size], [10, 6, 4]))
    site["operator"] += ufl.TrialFunction(site["V"]) * ufl.TestFunction(site["V"]) * ufl.dx
    points = origin + size * np.random.default_rng(1).uniform(0, 1, (60, 3))
    assert_found(site, points, [np.add(origin, (0.312, 0.227, 0.0031))], [5.0])


def test_on_an_unstructured_mesh():
    domain = unstructured("triangle", 10, seed=1)[0].mesh
    assert_found(body(domain), on_faces(2), [(0.31, 0.42), (0.7, 0.8)], [4, 2])


def test_the_bounds_give_signs_and_places_but_no_cap_and_the_prices_play_no_part():
    def where(side):
        return lambda x: 1e-9 * side * (side * (x[0] - 220) < 0)

    changes = {"bounds": (where(-1), where(1)), "alpha": 1e3, "beta": 1e3}
    found = assert_found(plume(), WELLS, LEAKS[:2], [40, -25], scale=600, **changes)
    assert [x.integral for x in found.solution.actuators()] == pytest.approx([40, -25])
    assert found.solution.objective < 1e-3


def test_a_source_outside_the_control_region_ends_on_its_edge():
    site = plume()
    domain = site["V"].mesh
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] > 143.9)
    region = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))(1)
    readings = simulated(site, WELLS, LEAKS[:1], RATES[:1])
    with pytest.warns(UserWarning, match="not explained"):
        (source,) = located(site, WELLS, readings, 1e-3, count=1, control_on=region).sources
    assert source.position[0] == source.position_range[0][0] == pytest.approx(144)

    # No place along that edge is better.
    edge = {str(y): (144, y) for y in np.arange(115, 127, 0.05)}
    with pytest.warns(UserWarning, match="not explained"):
        best = located(site, WELLS, readings, 1e-3, 1, control_on=dualsparse.Candidates(edge))
    assert source.position == pytest.approx(best.sources[0].position, abs=0.05)


def test_masked_readings_are_left_out():
    readings = np.ma.array(simulated(plume(), WELLS, LEAKS[:1], RATES[:1]))
    readings[[3, 8]] = 1e6
    readings[[3, 8]] = np.ma.masked
    found = located(plume(), WELLS, readings, 1e-3)
    assert found.sources[0].position == pytest.approx(LEAKS[0], abs=1e-4)
    assert np.flatnonzero(found.solution.misfits.mask).tolist() == [3, 8]
    assert "18 readings" in repr(found)


@pytest.mark.three_ranks
def test_with_two_cells_some_ranks_are_empty(shared_path):
    site, points = body(mesh.create_unit_square(COMM, 1, 1)), on_faces(2, 8)
    with build(site, points, simulated(site, points, [(0.7, 0.2)], [3]), 1e-4) as problem:
        found = dualsparse.locate(problem)
        assert found.sources[0].position == pytest.approx((0.7, 0.2), abs=1e-6)
        assert found.next_sensor().tolist() in [[0, 0], [0, 1], [1, 0], [1, 1]]
        found.solution.save(shared_path / "found.dsp")
        loaded = dualsparse.load(shared_path / "found.dsp", problem.replace())
    assert loaded.readings == pytest.approx(found.solution.readings)
    assert isinstance(found.solution.state, fem.Function)


@pytest.mark.parametrize("sigma, count", [(1e-8, None), (None, 2)])
def test_multigrid_is_as_exact_as_the_readings_ask(sigma, count):
    with build(plume(), WELLS, simulated(plume(), WELLS, LEAKS[:2], RATES[:2]), sigma) as problem:
        found = dualsparse.locate(problem, count, petsc_options={"pc_type": "mg"})
    assert [x.position for x in found.sources] == pytest.approx(LEAKS[:2], abs=1e-6)
