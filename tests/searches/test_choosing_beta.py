"""Paths in beta, new data on an old set-up, actuators and budgets."""

from mpi4py import MPI

import numpy as np
import pytest
from independent_qp import gathered, optimum, scattered, unstructured
from reference_cases import (
    OPTIMA,
    PATHS,
    arguments,
    distance,
    reference_problem,
    unit_space,
    waves,
)
from scipy import ndimage

import dualsparse
from dualsparse._assembly.matrices import Assembler
from dualsparse._petsc.ksp import Solver

LUMPED_IN_PARALLEL = pytest.param("lumped", marks=pytest.mark.parallel)
MULTIGRID = {"petsc_options": PATHS["multigrid"]}


@pytest.mark.parametrize("discretization", ["dual", "nodal", LUMPED_IN_PARALLEL])
def test_a_path_gives_the_separate_solutions_in_fewer_iterations(discretization):
    problem = reference_problem("A", discretization, n=16)
    betas = np.linspace(0.5, 0.1, 9) * problem.beta_max()
    along = list(dualsparse.path(problem, betas, **MULTIGRID))
    apart = [
        dualsparse.solve(
            dualsparse.Problem(problem.V, discretization=discretization, **data), **MULTIGRID
        )
        for data in (arguments("A", problem.V) | {"beta": beta} for beta in betas)
    ]
    for warm, cold in zip(along, apart, strict=True):
        assert distance(problem.V, warm.control, cold.control) < 2e-5 * distance(
            problem.V, cold.control
        )
    assert sum(s.iterations for s in along) < sum(s.iterations for s in apart)


def test_a_path_takes_any_order_and_fields():
    betas = [0.0, 1.0, 1e-3, 1e-3, 2e-3, lambda x: 1e-3, 1e-3]
    solutions = list(dualsparse.path(reference_problem("B"), betas, tol=1e-8))
    for index in (2, 3, 5, 6):
        assert solutions[index].objective == pytest.approx(OPTIMA["B", "dual"][0], rel=1e-7)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("method", ["sgs", "newton"])
def test_new_data_reuse_the_set_up(method, path, monkeypatch):
    problem = reference_problem("B", target=1.0, beta=1e-2, bounds=(-1, 50), source=3.0)
    first = dualsparse.solve(problem, method, petsc_options=PATHS[path])

    monkeypatch.setattr(Assembler, "matrix", None)
    if method == "sgs":  # Newton's matrices change at every step
        monkeypatch.setattr(Solver, "__init__", None)
    data = arguments("B", problem.V)
    del data["alpha"]
    new = problem.replace(source=None, **data)
    solution = dualsparse.solve(new, method, 1e-8, start=first, petsc_options=PATHS[path])
    assert solution.objective == pytest.approx(OPTIMA["B", "dual"][0], rel=1e-7)
    again = dualsparse.solve(problem, method, petsc_options=PATHS[path])
    assert again.objective == pytest.approx(first.objective)


@pytest.mark.parametrize(("first", "second"), [("lumped", "dual"), ("dual", "nodal")])
def test_a_start_from_another_discretization(first, second):
    V = unit_space(32)
    start = dualsparse.solve(dualsparse.Problem(V, discretization=first, **arguments("B", V)))
    problem = dualsparse.Problem(V, discretization=second, **arguments("B", V))
    solution = dualsparse.solve(problem, "sgs", 1e-8, start=start)
    assert solution.objective == pytest.approx(OPTIMA["B", second][0], rel=1e-7)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_actuators_are_the_connected_pieces_of_each_sign():
    def spiral(x):
        dx, dy = x[0] - 0.5, x[1] - 0.5
        return np.sin(40 * np.hypot(dx, dy) + np.arctan2(dy, dx)) + np.sin(9 * x[0])

    problem = reference_problem(
        "A", "lumped", n=40, target=spiral, alpha=1e-7, beta=1e-4, bounds=None
    )
    solution = dualsparse.solve(problem)
    grid = gathered(solution.control).reshape(41, 41)
    neighbours = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]  # the triangles' diagonals run one way
    expected = []
    for sign in (1, -1):
        labels, count = ndimage.label(sign * grid > 0, neighbours)
        for piece in (labels == label for label in range(1, count + 1)):
            y, x = np.argwhere(piece).mean(axis=0) / 40
            expected.append([grid[piece].sum() / 1600, sign, piece.sum() / 1600, x, y])
    actuators = solution.actuators()
    found = [[a.integral, a.sign, a.size, *a.centroid] for a in actuators]
    assert len(found) > 6
    assert np.allclose(sorted(found), sorted(expected))
    assert (np.diff([abs(a.integral) for a in actuators]) < 0).all()
    assert sum(a.size for a in actuators) == pytest.approx(solution.support_share)


@pytest.mark.parallel
@pytest.mark.parametrize("case", "CJ")
def test_actuators_are_the_same_on_any_number_of_ranks(case):
    together, alone = (
        dualsparse.solve(reference_problem(case, comm=comm), tol=1e-9, **MULTIGRID)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    table = [
        [[a.sign, a.size, a.integral, *a.centroid] for a in s.actuators()]
        for s in (together, alone)
    ]
    assert np.allclose(*table)
    assert len(table[0]) >= 4


@pytest.mark.parametrize("discretization", ["dual", LUMPED_IN_PARALLEL])
@pytest.mark.parametrize("budget", [{"share": 0.2}, {"pieces": 2}])
def test_a_budget_is_met_and_used_up(budget, discretization):
    problem = reference_problem("A", discretization, n=16)
    found = dualsparse.fit_budget(problem, **budget, **MULTIGRID)

    def fits(beta):
        solution = dualsparse.solve(problem.replace(beta=beta), **MULTIGRID)
        measured = {"share": solution.support_share, "pieces": len(solution.actuators())}
        return all(0 < measured[name] <= limit for name, limit in budget.items())

    assert fits(found.beta) and not fits(0.99 * found.beta)
    assert found.refitted is None


@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
def test_the_refit_is_the_l2_optimum_on_the_support(discretization):
    V, basis = unstructured("triangle", 14, 1)
    target, data = waves(basis.mesh.p), {"alpha": 1e-4, "discretization": discretization}
    problem = dualsparse.Problem(V, target=scattered(V, target), beta=1, bounds=(-40, 40), **data)
    found = dualsparse.fit_budget(problem, share=0.15, refit=True, tol=1e-8)
    limit = 40.0 * (gathered(found.solution.sparse_control) != 0)
    optimum(basis, target=target, beta=0, bounds=(-limit, limit), **data).assert_matches(
        found.refitted
    )
    assert found.refitted.tracking_error < 0.9 * found.solution.tracking_error


def test_a_budget_with_bounds_that_force_some_control():
    problem = reference_problem("A", n=16, bounds=(lambda x: np.where(x[0] < 0.1, 1, -30), 30))
    assert 0.25 < dualsparse.fit_budget(problem, share=0.3).solution.support_share <= 0.3


@pytest.mark.parametrize(
    ("changes", "budget", "message"),
    [
        ({}, {"share": 1e-4}, "no beta meets the budget"),
        ({"bounds": (1, 2)}, {"share": 0.5}, "no beta meets the budget"),
        ({"target": 0}, {"pieces": 3}, "no beta meets the budget"),
        ({}, {}, "a budget needs"),
        ({}, {"share": 20}, "share must"),
        ({}, {"pieces": 0}, "pieces must"),
    ],
)
def test_budgets_that_cannot_be_met(changes, budget, message):
    with pytest.raises(dualsparse.InputError, match=message):
        dualsparse.fit_budget(reference_problem("A", n=16, **changes), **budget)
