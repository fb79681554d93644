"""The solver for the PDE: its iterations on hard operators, and its turn to a factorization."""

import numpy as np
import pytest
from dolfinx import mesh
from elliptic_cases import (
    COMM,
    MULTIGRID,
    box,
    check_solve,
    error,
    fibres,
    known_solution,
    operator,
    solving,
    square,
    unstructured,
)

from dualsparse._linear.direct import FactorPlan, modest_plans
from dualsparse._linear.factors import Factors
from dualsparse._petsc.matrix import Matrix

parallel = pytest.mark.parallel


def case(name, build, most, *marks):
    return pytest.param(build, most, id=name, marks=marks)


HEXAHEDRON = mesh.CellType.hexahedron


@pytest.mark.parametrize(
    ("build", "most"),
    [
        case("square", lambda: operator(square()), 14),
        case("cube", lambda: operator(box()), 14),
        case("unstructured", lambda: operator(unstructured()), 18, parallel),
        case("aligned 2D", lambda: operator(square(), fibres(1, 0)), 20, parallel),
        case("aligned fibres", lambda: operator(box(), fibres(0, 0, 1)), 20),
        case("aligned sheets", lambda: operator(box(), fibres(0, 0, 1, along=1e-3, across=1)), 20),
        case("rotated 2D", lambda: operator(square(), fibres(0.87, 0.5)), 60),
        case("rotated 3D", lambda: operator(box(), fibres(0.8, 0.5, 0.3)), 60),
        case("thin tetrahedra", lambda: operator(box((32, 32, 4), 0.004)), 16, parallel),
        # The sweeps are damped where the ranks cut through the layer.
        case(
            "thin hexahedra",
            lambda: operator(box((20, 20, 12), 0.008, HEXAHEDRON)),
            20 if COMM.size == 1 else 26,
            parallel,
        ),
        case("conductors 2D", lambda: operator(unstructured(), contrast=1e6), 18, parallel),
        case("insulators 2D", lambda: operator(unstructured(), contrast=1e-6), 18),
        case("conductors 3D", lambda: operator(box(), contrast=1e6), 16),
        case("insulators 3D", lambda: operator(box(), contrast=1e-6), 16),
        case("no strong coupling", lambda: operator(square(32), reaction=1e9), 12, parallel),
        case("fewer nodes than ranks", lambda: operator(square(1)), 4, parallel),
    ],
)
def test_multigrid_needs_few_iterations(build, most):
    with solving(A := build(), MULTIGRID) as solver:
        check_solve(solver, A)
        assert solver.iterations <= most


@parallel
def test_flow_does_not_upset_the_coarse_levels_and_the_transpose_shares_them(monkeypatch):
    domain = square()  # a second one might be partitioned otherwise
    A, siblings = operator(domain, wind=180), []
    At = Matrix(A.petsc.copy().transpose())
    with solving(A, MULTIGRID, False, siblings) as state:
        with solving(other := operator(domain, wind=20), MULTIGRID, False, siblings) as stranger:
            check_solve(stranger, other)
            assert stranger.iterations <= 14
            siblings.pop()
        state.shift(np.ones(A.petsc.getLocalSize()[0]))
        monkeypatch.delattr("dualsparse._linear.primary.galerkin_levels")
        with solving(At, MULTIGRID, False, siblings) as adjoint:
            check_solve(state, A)
            check_solve(adjoint, At)
            assert max(state.iterations, adjoint.iterations) <= 16


def shifted_error(solver, A, cycles, **how):
    exact = known_solution(A)
    shift = 1e-2 * exact
    b, x = A @ exact + shift * exact, np.zeros_like(exact)
    solver.shift(shift, **how)
    for _ in range(cycles):
        x += solver.cycle(b - A @ x - shift * x)
    return error(x, exact)


@pytest.mark.parametrize("smoother", [{}, {"mg_levels_ksp_type": "chebyshev"}])
@parallel
def test_cycles_follow_a_shift_and_solves_ignore_it(smoother):
    with solving(A := operator(square(), fibres(1, 0)), MULTIGRID | smoother) as solver:
        assert shifted_error(solver, A, cycles=20) < 1e-4
        check_solve(solver, A)


@pytest.mark.parametrize("wind", [0, 20])
@parallel
def test_many_solves_in_2d_pay_for_a_factorization(wind):
    with solving(A := operator(square(), wind=wind), symmetric=not wind) as solver:
        names = []
        for _ in range(60 * COMM.size):  # ranks share the cycles, but not the factors
            check_solve(solver, A)
            names.append(solver.name)
        assert names[:3] == ["multigrid"] * 3 and names[-1] == "factorization"
        assert shifted_error(solver, A, cycles=20) < 1e-4
        check_solve(solver, A, 1e-11)


@parallel
def test_multigrid_that_is_merely_slow_keeps_the_shifts():
    with solving(A := operator(square(), fibres(0.87, 0.5))) as solver:
        for _ in range(10):
            check_solve(solver, A, 1e-11)
        assert solver.name == "factorization" and shifted_error(solver, A, cycles=1) > 1e-3


def resonant(n=96, unit=1.0):
    """Multigrid gets nowhere with it."""
    return operator(square(n), unit * np.eye(2), reaction=-3000 * unit)


@parallel
def test_weak_multigrid_gives_way_at_once():
    with solving(A := resonant()) as solver:
        check_solve(solver, A)
        assert (solver.name, solver.iterations) == ("factorization", 1)
        assert shifted_error(solver, A, cycles=1) < 1e-9 < shifted_error(solver, A, 1, brief=True)
        check_solve(solver, A)


@parallel
def test_factors_are_kept_while_they_precondition():
    A = operator(square(24))
    factors = Factors("the state", A, True, modest_plans(A.petsc, True)[0])
    exact, errors = known_solution(A), []
    for shift in (size * exact for size in (1.0, 1.2, 5.0, 0.0)):
        factors.approach(shift)
        errors.append(error(factors.precondition(A @ exact + shift * exact), exact))
    factors.approach(shift := 1e-4 * exact)
    factors.shift(shift)
    errors.append(error(factors.solve(A @ exact + shift * exact), exact))
    factors.destroy()
    A.destroy()
    assert 0.1 < errors.pop(1) < 0.5 and max(errors) < 1e-10


def test_multigrid_returns_if_the_factors_give_a_wrong_answer(monkeypatch):
    useless = FactorPlan({"pc_type": "jacobi"}, set_up=0.0, solve=0.0, further=0.0)
    monkeypatch.setattr("dualsparse._linear.work.modest_plans", lambda *_: [useless])
    with solving(A := operator(square(), fibres(0.87, 0.5))) as solver:
        for _ in range(3):
            check_solve(solver, A, 1e-11)
        assert solver.name == "multigrid"


def test_a_factorization_that_would_be_large_is_not_made():
    with solving(A := operator(box((32, 32, 32)), fibres(0.8, 0.5, 0.3))) as solver:
        check_solve(solver, A, 1e-6)
        assert solver.name == "multigrid" and solver.iterations > 25


@pytest.mark.parametrize(
    ("user", "name"), [({"pc_type": "gamg"}, "gamg"), ({"ksp_type": "cg"}, "multigrid")]
)
def test_the_user_s_solver_is_never_replaced(user, name):
    with solving(A := operator(square(48), fibres(0.87, 0.5)), user) as solver:
        for _ in range(10):
            solver.solve(known_solution(A))
        assert solver.name == name


def test_tiny_units_are_not_taken_for_zero_pivots():
    with solving(A := resonant(unit=1e-18)) as solver:
        check_solve(solver, A)
        assert solver.name == "factorization"


@parallel
def test_a_symmetric_operator_may_be_indefinite():
    with solving(A := operator(square(48), reaction=-30)) as solver:
        check_solve(solver, A)
