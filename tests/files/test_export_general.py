"""Files of states that are not one scalar of degree 1, read back and compared with exact ones."""

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from general_cases import block, mixed, part, plane, shaped
from test_export import one_curved_cell, read_back, read_with_vtk
from test_export_series import played

from dualsparse import LoadCases, evaluate

pytestmark = pytest.mark.parallel


def bending(x):
    return [-2 * x[0] * x[1], x[0] ** 2]


def in_space(columns):
    return np.pad(np.transpose(columns), ((0, 0), (0, 3 - len(columns))))


def plane_vectors(cells=(3, 2)):
    return fem.functionspace(block((2, 1), cells), ("P", 2, (2,)))


@pytest.mark.three_ranks
@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_vtk_warps_a_plane_body_by_its_state(shared_path, suffix):
    path = shared_path / f"beam{suffix}"
    evaluate(shaped(plane_vectors((1, 1)), bending), 3.0).export(path)
    grid = pyvista.wrap(read_with_vtk(path))
    assert list(grid.point_data) == ["control", "sparse_control", "state", "adjoint"]
    expected = grid.points + 3 * in_space(bending(grid.points.T))
    assert grid.warp_by_vector("state").points == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_a_mixed_state_is_split_and_its_gradient_is_observed(shared_path, suffix):
    V = mixed(block((2, 1), (3, 2)), (3, ()), (2, (2,)))
    via = -ufl.grad(ufl.TrialFunction(V)[0])
    solution = evaluate(shaped(V, lambda x: [x[0] ** 3 + x[1], *bending(x)], observe_via=via), 1.0)
    solution.export(path := shared_path / f"lens{suffix}")
    grid = read_back(path)
    x, found = grid.points.T, grid.point_data

    assert list(found)[2:] == ["state_0", "state_1", "adjoint_0", "adjoint_1", "observed"]
    assert x.shape[1] == 12
    assert found["state_0"].ravel() == pytest.approx(x[0] ** 3 + x[1], abs=1e-6)
    assert found["state_1"] == pytest.approx(in_space(bending(x)), abs=1e-6)
    assert found["observed"] == pytest.approx(in_space([-3 * x[0] ** 2, 0 * x[0] - 1]), abs=1e-5)
    # Only the first part is observed, and the operator does not couple the two.
    assert np.abs(found["adjoint_1"]).max() < 1e-6 < np.abs(found["adjoint_0"]).max()


def test_more_than_three_components_are_scalars_of_their_own():
    V = fem.functionspace(block((2, 1), (3, 2)), ("P", 1, (4,)))
    grid = evaluate(shaped(V, lambda x: [k + x[0] for k in range(4)]), 1.0).to_pyvista()
    for k in range(4):
        assert grid[f"state_{k}"] == pytest.approx(k + grid.points[:, 0], abs=1e-6)


def test_a_flux_is_given_on_the_observed_facets_only():
    V = fem.functionspace(domain := block((2, 1), (3, 2)), ("P", 2))
    flux = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.FacetNormal(domain))
    end = part(domain, "ds", plane(0, 2))
    grid = evaluate(
        shaped(V, lambda x: x[0] ** 2, observe_on=end, observe_via=flux), 1
    ).to_pyvista()
    assert grid["observed"] == pytest.approx(4.0 * (grid.points[:, 0] == 2), abs=1e-5)


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_a_vector_reaches_the_further_nodes_of_a_curved_cell(shared_path, suffix):
    V = fem.functionspace(one_curved_cell("triangle", 2)[0], ("P", 2, (2,)))
    evaluate(shaped(V, lambda _: [1.0, -2.0]), 1.0).export(path := shared_path / f"cell{suffix}")
    assert read_back(path).point_data["state"] == pytest.approx(np.tile([1, -2, 0], (6, 1)))


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_each_load_case_has_its_vector_and_what_it_observes(shared_path, suffix):
    V = plane_vectors()
    y = ufl.TrialFunction(V)
    cases = LoadCases([shaped(V, bending, observe_via=via) for via in (y[1], 2 * y)])
    series = evaluate(cases, [1.0, -2.0])
    series.export(path := shared_path / f"cases{suffix}")
    times, at = played(path)
    for time, level in zip(times, [1, -2], strict=True):
        grid = at(time)
        state = level * in_space(bending(grid.points.T))
        assert grid["state"] == pytest.approx(state, abs=1e-6)
        observed = 2 * state if time else in_space([state[:, 1]])
        assert grid["observed"] == pytest.approx(observed, abs=1e-6)

    grid = series.to_pyvista()
    state = in_space(bending(grid.points.T))
    assert grid["state"] == pytest.approx(np.c_[state, -2 * state], abs=1e-6)
