"""Solves for many loads at once, and rough solves, against solutions that are known."""

import numpy as np
import pytest
from elliptic_cases import (
    COMM,
    box,
    error,
    fibres,
    known_solution,
    operator,
    solving,
    square,
    unstructured,
)

from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._linear.gram import Gram

OPERATORS = {
    "cube": lambda: operator(box((12, 12, 12))),
    "tiny units": lambda: operator(unstructured(40), 1e-45 * np.eye(2)),
    "conductors": lambda: operator(unstructured(40), contrast=1e4),
    "insulators": lambda: operator(box((12, 12, 12)), contrast=1e-6),
    "fibres": lambda: operator(square(48), fibres(0.87, 0.5, across=0.02)),
    "flow": lambda: operator(square(48), wind=60),
    "fewer nodes than ranks": lambda: operator(square(1)),
}
every_operator = pytest.mark.parametrize("name", OPERATORS)


@pytest.fixture
def without_factors(monkeypatch):
    monkeypatch.setattr("dualsparse._linear.work.modest_plans", lambda *_: [])


def in_blocks_alone(monkeypatch, solver, loads, *how):
    with monkeypatch.context() as patch:
        patch.delattr(EllipticSolver, "solve")
        return np.array([*solver.solve_each(loads.__getitem__, range(len(loads)), *how)])


def root_mean_square(values):
    return np.sqrt(COMM.allreduce((values**2).sum()) / COMM.allreduce(values.size))


@pytest.mark.parallel
@every_operator
@pytest.mark.parametrize("accuracy", [1e-4, 1e-10])
def test_each_load_has_its_own_accuracy(name, accuracy, monkeypatch, without_factors):
    with solving(A := OPERATORS[name](), symmetric=name != "flow") as solver:
        sizes = np.r_[0.0, np.geomspace(1e-9, 1e9, 20)][:, None]
        exact = known_solution(A, 21)
        found = in_blocks_alone(monkeypatch, solver, [A @ x for x in sizes * exact], accuracy)
        assert not found[0].any()
        assert error(found[1:] / sizes[1:], exact[1:]) < 100 * accuracy


@pytest.mark.parallel
@every_operator
@pytest.mark.parametrize("floor", [1e-2, 1e-6])
def test_the_error_is_about_the_floor_or_less(name, floor, monkeypatch, without_factors):
    with solving(A := OPERATORS[name](), symmetric=name != "flow") as solver:
        exact = known_solution(A, 8)
        loads = [A @ x for x in exact]
        one_by_one = np.array([solver.solve(b, floor=floor) for b in loads])
        at_once = in_blocks_alone(monkeypatch, solver, loads, 1e-11, floor)
        assert max(root_mean_square(x - exact) for x in (one_by_one, at_once)) < 3 * floor


@pytest.mark.parallel
@pytest.mark.parametrize(("count", "name"), [(2, "multigrid"), (200, "factorization")])
def test_the_loads_ahead_decide_on_a_factorization(count, name):
    with solving(A := operator(square())) as solver:
        exact = known_solution(A, count)
        solutions = solver.solve_each(lambda i: A @ exact[i], range(count), 1e-8)
        assert error(next(solutions), exact[0]) < 1e-6 and solver.name == name


def test_loads_are_solved_one_by_one_if_a_block_fails(without_factors):
    with solving(A := operator(square(48), reaction=-30)) as solver:
        exact = known_solution(A, 6)
        found = np.array([*solver.solve_each(lambda i: A @ exact[i], range(6), 1e-9)])
        assert error(found, exact) < 1e-6


def test_the_gram_matrix_follows_new_rows_and_weights():
    random, gram = np.random.default_rng(0), Gram()
    P, weights = random.normal(size=(30, 400)), np.ones(400)
    P[:, :3] *= 1e8  # taking these out again would leave only rounding
    for size in range(10, 31):
        weights[random.integers(3, 400, 20)] = random.integers(0, 2, 20)
        weights[:3] = size < 20
        if size == 25:
            P[20:] = random.normal(size=(10, 400))
            gram.forget(20)
        expected = (P[:size] * weights) @ P[:size].T
        assert np.abs(gram.of(P[:size], weights) - expected).max() < 1e-12 * expected.max()
