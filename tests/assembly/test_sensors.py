"""Sensors as people have them: on curved walls, with a z coordinate, and with missing readings."""

import numpy as np
import pytest
from independent_qp import gathered, laplace, unstructured
from reference_cases import PATHS, unit_space

import dualsparse
from dualsparse import InputError, Problem, Sensors
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.state_space import StateSpace
from dualsparse._dolfinx import box_search, cell_nodes

pytestmark = pytest.mark.parallel
DATA = {"alpha": 1e-4, "beta": 1e-2, "discretization": "lumped"}


def places(V, points):
    """Where the sensors end up."""
    space = StateSpace(V)
    return LocatedSensors(Quantity(space), Sensors(points)).probes @ space.coordinates


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_sensor_just_outside_moves_to_the_nearest_point(cell):
    V, basis = unstructured(cell, 5, 1)
    dimension = len(basis.mesh.p)
    points = np.array([[1.01, 0.33, 0.7], [-0.005, -0.005, 0.41], [0.5, 0.5, 0.5]])[:, :dimension]
    assert places(V, points)[:, :dimension] == pytest.approx(points.clip(0, 1), abs=1e-7)
    points[2, 1] = 1.1
    with pytest.raises(InputError, match=r"sensor 2 at .* outside the mesh"):
        places(V, points)


def test_a_z_coordinate_on_a_plane_mesh():
    assert places(unit_space(4), [(0.3, 0.4, 3.0)])[0] == pytest.approx([0.3, 0.4, 0])


@pytest.mark.parametrize("path", PATHS)
def test_a_masked_reading_is_left_out(path, shared_path):
    V, rng, options = unit_space(12), np.random.default_rng(0), {"petsc_options": PATHS[path]}
    points, readings = rng.uniform(0.1, 0.9, (8, 2)), rng.normal(size=8)
    kept = np.arange(8) % 3 > 0
    masked = np.ma.masked_invalid(np.where(kept, readings, np.nan))
    whole, fewer, built = (
        Problem(V, observe_on=Sensors(at), target=target, **DATA)
        for at, target in [(points, readings), (points[kept], readings[kept]), (points, masked)]
    )
    first, expected = (dualsparse.solve(problem, **options) for problem in (whole, fewer))
    for problem in (built, whole.replace(target=masked)):
        solution = dualsparse.solve(problem, start=first, **options)
        assert solution.objective == pytest.approx(expected.objective, rel=1e-8)
        assert solution.readings[kept] == pytest.approx(expected.readings, rel=1e-4)
        rms = np.sqrt(np.mean((solution.readings - masked) ** 2))
        assert solution.rms_error == pytest.approx(rms, rel=1e-6)
        assert gathered(problem.visibility()) == pytest.approx(gathered(fewer.visibility()), 1e-2)
    for problem in (whole, built.replace(target=readings)):
        assert dualsparse.solve(problem, **options).objective == pytest.approx(first.objective)
    with pytest.raises(InputError, match="target has no reading"):
        whole.replace(target=np.ma.masked_all(8))


@pytest.mark.parametrize("path", PATHS)
def test_visibility_is_the_norm_of_the_weighted_greens_functions(path):
    (V, basis), rng = unstructured("triangle", 14, 1), np.random.default_rng(1)
    points, weights = rng.uniform(0.1, 0.9, (5, 2)), rng.uniform(1, 100, 5)
    free = basis.mesh.interior_nodes()
    A, probes = laplace.assemble(basis).toarray(), basis.probes(points.T).toarray()
    expected = np.zeros(basis.N)
    expected[free] = np.sqrt(np.linalg.solve(A[free][:, free], probes.T[free]) ** 2 @ weights)
    problem = Problem(V, observe_on=Sensors(points, weights), target=1.0, **DATA)
    found = gathered(problem.visibility(petsc_options=PATHS[path]))
    assert found == pytest.approx(expected, rel=1e-2)
    with pytest.raises(InputError, match="visibility needs"):
        Problem(V, target=1.0, **DATA).visibility()


def test_sensors_on_a_fixed_wall_are_refused_however_their_places_round():
    V = unit_space(7)
    for height in np.linspace(0.05, 0.95, 12):
        with pytest.raises(InputError, match="observe_on lies wholly on the Dirichlet boundary"):
            Problem(V, observe_on=Sensors([(1.0, height)]), target=1.0, **DATA)


def test_a_rank_may_have_only_one_cell_near_the_points():
    """DOLFINx's own search would take that cell's number for a place in its tree, and may crash."""
    mesh = unit_space(200).mesh
    last = np.array([mesh.topology.index_map(2).size_local - 1], np.int32)
    middle = mesh.geometry.x[cell_nodes(mesh)[last[0]]].mean(axis=0)
    found, offsets = box_search(mesh, last, 0.0)(np.array([middle + 0.5, middle, 0 * middle]))
    assert set(found) == set(found[offsets[1] : offsets[2]]) == set(last)
