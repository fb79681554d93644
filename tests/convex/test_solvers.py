"""The small convex solvers alone, against Clarabel."""

from dataclasses import replace

import clarabel
import numpy as np
import pytest
from scipy import linalg, sparse

from dualsparse._convex.active_set import active_set
from dualsparse._convex.interior_point import InteriorPoint
from dualsparse._convex.models import Dense, Sparse
from dualsparse._convex.program import Groups, Program
from dualsparse._convex.stages import Stage, Stages

SHAPES = {  # stages, controls, states, tracked rows, and whether a stage follows the last
    "tall": (1, 12, 12, 20, False),
    "wide": (1, 60, 60, 5, False),
    "cases": (3, 5, 5, 4, False),
    "time": (6, 3, 7, 4, True),
    "sparse": (1, 12, 15, 20, False),
}


def random_program(shape, seed):
    """With its Hessian and its rows as dense matrices, made without the model."""
    rng = np.random.default_rng(seed)
    count, m, r, tracked, follows = SHAPES[shape]
    tracked *= seed % 4 > 0
    n, stages, S = count * m, [], np.zeros((count * r, count * m))
    for k in range(count):
        T = rng.normal(size=(r, r)) / r if follows and k else None
        decay = np.geomspace(1, 1e-4, tracked)[:, None]
        stages.append(Stage(T, rng.normal(size=(r, m)), decay * rng.normal(size=(tracked, r))))
        S[k * r : k * r + r, k * m : k * m + m] = stages[-1].B
        if T is not None:
            S[k * r : k * r + r] += T @ S[k * r - r : k * r]
    local = linalg.block_diag(*rng.normal(size=(count, 4, r)))
    ramps = (np.eye(n) - np.eye(n, k=-m))[m:]
    on_states = np.vstack([local, np.zeros((len(ramps), count * r)), rng.random((2, count * r))])
    on_controls = np.vstack([np.zeros((len(local), n)), ramps, rng.random((2, n))])
    G, C = linalg.block_diag(*(stage.G for stage in stages)) @ S, on_states @ S + on_controls

    known, inside = rng.random((2, n)) * (seed % 2), rng.random(n)
    is_equality = np.arange(len(C)) == len(C) - 1
    slack = C @ (inside - known[0]) + rng.random(len(C)) * ~is_equality
    groups = m * (count > 1 and seed % 3 > 0)
    entries = np.arange(n * bool(groups))
    diagonal = np.full(n, [0, 1e-6, 1][seed % 3])
    model = Stages(stages).model(np.eye(n), on_states, on_controls)
    if shape == "sparse":
        A = 3 * np.eye(r) + np.eye(r, k=1) - np.eye(r, k=-2)
        parts = A, A @ S, stages[0].G.T @ stages[0].G, on_states, on_controls
        model = Sparse(*map(sparse.csr_array, parts))
    program = Program(
        model,
        diagonal,
        3 * rng.normal(size=n),
        rng.choice([0, -2], n) - known[0],
        np.where(diagonal * rng.random(n) > 0.5, np.inf, 2) - known[0],
        slack,
        is_equality,
        np.zeros(len(C)),
        Groups(10 * rng.random(groups), entries % m, known[0][entries], entries, 1 + 0.0 * entries),
    )
    return program, G.T @ G + np.diag(diagonal), C


def objective(program, H, x):
    groups = program.groups
    norms = np.sqrt(np.bincount(groups.of, (groups.known + x[groups.entries]) ** 2))
    return x @ H @ x / 2 + program.gradient @ x + groups.prices @ norms


def by_clarabel(program, H, C):
    n, groups, equal = len(H), program.groups.prices.size, program.is_equality
    capped = np.isfinite(program.upper)
    A = np.vstack([C[equal], C[~equal], -np.eye(n), np.eye(n)[capped]])
    b = [program.slack[equal], program.slack[~equal], -program.lower, program.upper[capped]]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(A) - 1)]
    A = [np.pad(A, ((0, 0), (0, groups)))]
    for group in range(groups):
        members = program.groups.of == group
        A.append(-np.eye(n + groups)[np.r_[n + group, np.flatnonzero(members)]])
        b.append(np.r_[0, program.groups.known[members]])
        cones.append(clarabel.SecondOrderConeT(1 + members.sum()))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    P, q = (
        np.triu(np.pad(H, (0, groups))),
        np.r_[program.gradient, program.groups.prices],
    )
    rows = sparse.csc_matrix(np.vstack(A)), np.concatenate(b)
    found = clarabel.DefaultSolver(sparse.csc_matrix(P), q, *rows, cones, settings).solve()
    return np.array(found.x[:n]), np.roll(found.z[: len(C)], -1)


def solved(program):
    solver, steps = InteriorPoint(program), 1
    while solver.advance():
        steps += 1
    assert solver.is_solved
    return *solver.solution(), steps


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("shape", SHAPES)
def test_random_programs(shape, seed):
    program, H, C = random_program(shape, seed)
    (x, multipliers, steps), (best, prices) = solved(program), by_clarabel(program, H, C)
    assert objective(program, H, x) == pytest.approx(objective(program, H, best), abs=1e-7)
    assert (C @ x - program.slack).max() < 1e-8 and steps < 40
    assert (program.lower <= x).all() and (x <= program.upper).all()
    assert multipliers == pytest.approx(prices, abs=1e-3 * np.abs(prices).max())
    assert not multipliers[C @ x < program.slack - 1e-6].any()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_the_active_set_solver(shape, seed):
    program, H, C = random_program(shape, seed)
    x, multipliers, is_solved = active_set(program, 1.0)
    best, prices = by_clarabel(program, H, C)
    assert is_solved and (C @ x - program.slack).max() < 1e-7
    assert objective(program, H, x) == pytest.approx(objective(program, H, best), abs=1e-6)
    assert multipliers == pytest.approx(prices, abs=1e-3 * np.abs(prices).max())


@pytest.mark.parametrize("seed", range(6))
def test_the_active_set_solver_moves_entries_with_little_effect(seed):
    rng, effects = np.random.default_rng(seed), np.geomspace(1, 1e-5, 8)
    G = np.geomspace(1, 1e-2, 8)[:, None] * rng.normal(size=(8, 8)) * effects
    exact = rng.random(8) / effects
    program, nothing = random_program("tall", 0)[0], np.zeros(0)
    sides = np.zeros(8), np.full(8, np.inf), nothing, nothing > 0, nothing
    model, image = Dense(G, np.zeros((0, 8))), G @ exact
    program = Program(model, np.zeros(8), -image @ G, *sides, program.groups)
    x, _, is_solved = active_set(program, image @ image / 2)
    assert is_solved and G @ x == pytest.approx(image, abs=1e-6)


@pytest.mark.parametrize("solve", [solved, lambda program: active_set(program, 1.0)])
def test_rows_that_cannot_be_met_give_farkas_ray(solve):
    program, _, C = random_program("tall", 0)
    _, ray, _ = solve(program := replace(program, slack=program.slack - 100))
    slope = ray @ C
    assert slope @ np.where(slope > 0, program.lower, program.upper) > ray @ program.slack
