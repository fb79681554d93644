"""Starts from another mesh, from another space, and from a control."""

from mpi4py import MPI

import general_cases
import limit_cases
import nonlinear_cases
import numpy as np
import pytest
from dolfinx import fem, mesh
from reference_cases import DESIGN_OPTIMA, OPTIMA, reference_problem, unit_space, waves
from series_cases import SERIES_OPTIMA, series_problem

import dualsparse
from dualsparse import InputError, gallery, solve
from dualsparse._assembly.interpolation import Interpolation
from dualsparse._assembly.state_space import StateSpace
from dualsparse._dolfinx import cell_partitioner

COMM = MPI.COMM_WORLD


def polynomial(space, degree):
    x, y, z = space.coordinates.T
    return (1 + space.components) * (2 + x - 3 * y + z / 2) ** degree


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("cell", "old", "new"),
    [
        ("triangle", (1, 1), (7, 5)),
        ("triangle", (2, 40), (9, 9)),  # the nearest centre is seldom that of the right cell
        ("quadrilateral", (5, 4), (1, 1)),
        ("tetrahedron", (3, 2, 2), (4, 5, 3)),
        ("hexahedron", (2, 3, 2), (3, 4, 5)),
    ],
)
@pytest.mark.parametrize(("degree", "shape"), [(1, ()), (2, (2,))])
def test_interpolation_keeps_what_the_old_space_holds(cell, old, new, degree, shape):
    def space(cells, degree):
        options = {"cell_type": mesh.CellType[cell], "partitioner": cell_partitioner()}
        domain = general_cases.block([1] * len(cells), cells, **options)
        return StateSpace(fem.functionspace(domain, ("P", degree, shape)))

    source, goal = space(old, degree), space(new, 3 - degree)
    found = Interpolation.of_states(source, goal)(polynomial(source, degree))
    assert found == pytest.approx(polynomial(goal, degree), abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
@pytest.mark.parametrize("method", ["sgs", "newton"])
def test_a_coarse_solution_is_most_of_the_way(discretization, method):
    coarse = solve(reference_problem("B", discretization, n=21))
    problem = reference_problem("B", discretization)
    best = solve(problem, method, start=coarse)
    assert best.objective == pytest.approx(OPTIMA["B", discretization][0], rel=1e-6)

    def first_error(start):
        first = solve(problem, method, start=start, max_iterations=1, raise_on_failure=False)
        return first.objective - best.objective

    assert first_error(coarse) < first_error(None) / 10


@pytest.mark.parallel
def test_a_start_that_each_rank_has_solved_alone():
    coarse = solve(reference_problem("N", None, n=16, comm=MPI.COMM_SELF))
    found = solve(reference_problem("N", None), start=coarse)
    assert found.objective == pytest.approx(DESIGN_OPTIMA["N"][0], rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(("old", "new"), [("N", "K"), ("K", "N")])
def test_between_candidates_and_a_free_field(old, new):
    found = solve(reference_problem(new, None), start=solve(reference_problem(old, None, n=8)))
    assert found.objective == pytest.approx(DESIGN_OPTIMA[new][0], rel=2e-6)


@pytest.mark.parallel
def test_a_series_from_other_steps_on_another_mesh():
    coarse = solve(series_problem("Q", n=9, times=np.linspace(0, 1, 4)))
    for start in (coarse, solve(gallery.waves(8))):
        found = solve(series_problem("Q"), start=start)
        assert found.objective == pytest.approx(SERIES_OPTIMA["Q"][0], rel=1e-6)


def test_a_nonlinear_state_under_a_ceiling():
    coarse = nonlinear_cases.solved(nonlinear_cases.cubic(n=9))
    found = nonlinear_cases.solved(nonlinear_cases.cubic(), start=coarse)
    assert found.objective == pytest.approx(nonlinear_cases.OPTIMA["cubic"][0], rel=1e-6)
    assert not found.violation


@pytest.mark.parametrize("case", ["quadratic", "thermal_lens"])
def test_other_spaces(case):
    old = general_cases.problem(case) if case == "thermal_lens" else gallery.waves(8)
    found = solve(general_cases.problem(case), start=solve(old))
    assert found.objective == pytest.approx(general_cases.OPTIMA[case][0], rel=2e-6, abs=0)


def on_a_disc(n):
    V = unit_space(n)
    x = 2 * V.mesh.geometry.x[:, :2] - 1
    V.mesh.geometry.x[:, :2] = x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    return dualsparse.Problem(V, target=waves, alpha=1e-4, beta=1e-3)


@pytest.mark.parallel
def test_a_coarse_mesh_may_miss_a_curved_wall_but_not_the_body():
    problem = on_a_disc(16)
    warm = solve(problem, start=solve(on_a_disc(3)))
    assert warm.objective == pytest.approx(solve(problem).objective, rel=1e-9)
    with pytest.raises(InputError, match="another body, or in other units"):
        solve(problem, start=solve(gallery.waves(8)))
    with pytest.raises(InputError, match="start is a solution in 3D"):
        solve(problem, start=solve(gallery.waves(3, dim=3)))
    with pytest.raises(InputError, match=r"its state has the shape \(2,\)"):
        solve(problem, start=solve(general_cases.problem("patches")))


@pytest.mark.parallel
@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
def test_a_control_as_the_start(discretization):
    problem = reference_problem("A", discretization)
    best = solve(problem, tol=1e-9)
    assert solve(problem, start=best.control).iterations <= 1 < solve(problem).iterations
    for guess in (0, 1e3, waves):  # the second is beyond the bounds
        found = solve(problem, start=guess)
        assert found.objective == pytest.approx(OPTIMA["A", discretization][0], rel=1e-6)


def test_levels_as_the_start():
    kind, data = limit_cases.wells()
    found = solve(kind(**data), start={"180/100": -1e-5})
    assert found.objective == pytest.approx(limit_cases.LIMIT_OPTIMA["wells"], rel=2e-6)
    schedule = {"pad 0": [1e5] * 6, "pad 7": np.linspace(0, 1e5, 6)}
    found = nonlinear_cases.solved(nonlinear_cases.furnace(), start=schedule)
    assert found.objective == pytest.approx(nonlinear_cases.OPTIMA["furnace"][0], rel=2e-6)


def test_a_path_takes_such_starts():
    for start in (solve(gallery.waves(8)), 1.0):
        (only,) = dualsparse.path(reference_problem("A"), [1e-3], start=start)
        assert only.objective == pytest.approx(OPTIMA["A", "dual"][0], rel=1e-6)
