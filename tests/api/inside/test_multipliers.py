"""λ, μ and ν, against the optimality conditions and against the slope of the objective."""

from mpi4py import MPI

import limit_cases
import nonlinear_cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from reference_cases import integral, largest, reference_problem
from series_cases import TIMES, series_problem

import dualsparse
from dualsparse import solve

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
BETA, BOUND = 1e-3, 30


def gathered(function):
    owned = function.function_space.dofmap.index_map.size_local
    return np.concatenate(COMM.allgather(function.x.array[:owned]))


def moments(function):
    """M times its values."""
    V, result = function.function_space, function.copy()
    result.x.array[:] = 0
    fem.assemble_vector(result.x.array, fem.form(function * ufl.TestFunction(V) * ufl.dx))
    result.x.scatter_reverse(la.InsertMode.add)
    return gathered(result)


def parts(solution):
    found = solution.multipliers
    assert list(found) == ["sparsity", "bounds", "state_bounds"]
    return map(gathered, (solution.control, solution.adjoint, *found.values()))


def require_complementary(u, mu, lower, upper, slack=0.0):
    assert (mu[u < upper] <= slack).all() and (mu[u > lower] >= -slack).all()
    assert np.abs(mu).max() > 100 * slack


@pytest.mark.parametrize("method", ["sgs", "sncg", "newton"])
def test_the_papers_conditions(method):
    solution = solve(reference_problem("B", n=16), method, 1e-9)
    u, p, lam, mu, nu = parts(solution)
    assert 1e-5 * u == pytest.approx(p - lam - mu, abs=1e-6 * BETA)
    inside = p != 0
    Mu, M_mu = inside * moments(solution.control), moments(solution.multipliers["bounds"])
    assert np.abs(lam).max() <= BETA and lam @ Mu == pytest.approx(BETA * np.abs(Mu).sum())
    slack = 1e-6 * np.abs(M_mu).max()
    require_complementary(u[inside], M_mu[inside], 1e-6 - BOUND, BOUND - 1e-6, slack)
    assert not nu.any()
    assert not largest(solve(reference_problem("F", n=8), method).multipliers["bounds"])


@pytest.mark.parametrize(
    ("case", "discretization", "method"),
    [
        ("B", "lumped", "sgs"),
        ("B", "lumped", "newton"),
        ("K", "lumped", "auto"),
        ("B", "nodal", "sgs"),
        ("B", "nodal", "newton"),
    ],
)
def test_nodewise_conditions(case, discretization, method):
    problem = reference_problem(case, discretization, n=16)
    solution = solve(problem, method, 1e-9)
    u, p, lam, mu, _ = parts(solution)
    rest, inside = p - problem.alpha * u, p != 0
    if discretization == "nodal":
        ones = solution.control.copy()
        ones.x.array[:] = 1
        rest = moments(solution.adjoint) - problem.alpha * moments(solution.control)
        rest /= moments(ones)
    assert (lam + mu)[inside] == pytest.approx(rest[inside], abs=1e-4 * BETA)
    assert np.abs(lam).max() <= BETA and (lam[u != 0] == BETA * np.sign(u[u != 0])).all()
    require_complementary(u, mu, -BOUND, BOUND)


def test_shared_sparsity_has_a_norm_over_the_steps():
    series = solve(series_problem("Q", n=8, bounds=(0, 25)), tol=1e-9)
    u, p, lam, mu, _ = map(np.array, zip(*map(parts, series), strict=True))
    assert 1e-5 * u == pytest.approx(p - lam - mu, abs=1e-8)
    norms, is_used = np.sqrt(np.diff(TIMES) @ lam**2), u.any(axis=0)
    assert norms[is_used] == pytest.approx(2e-3) and (norms[~is_used] < 2e-3).all()
    require_complementary(u, mu, 0, 25)


def slope(problem, name, at, step):
    below, above = (solve(problem.replace(**{name: at(x)}), tol=1e-9) for x in (-step, step))
    return (above.objective - below.objective) / (2 * step)


@pytest.mark.parametrize("side", ["floor", "ceiling"])
def test_nu_is_the_price_of_a_bound_on_the_state(side):
    def at(shift):
        return (None, 0.15 + shift) if side == "ceiling" else (shift - 0.15, None)

    problem = reference_problem("B", "lumped", n=16, state_bounds=at(0))
    solution = solve(problem, tol=1e-9)
    nu, y = solution.multipliers["state_bounds"], gathered(solution.state)
    assert -integral(problem.V, nu) == pytest.approx(slope(problem, "state_bounds", at, 1e-5), 1e-3)
    require_complementary(y, gathered(nu), 1e-7 - 0.15, 0.15 - 1e-7)


def test_nu_in_time_is_for_a_unit_of_time():
    times = np.array([0, 0.1, 0.5, 0.6, 1])
    problem = series_problem("Q", n=8, times=times, state_bounds=(None, 0.1))
    series = solve(problem, tol=1e-9)
    prices = [integral(problem.V, step.multipliers["state_bounds"]) for step in series]
    expected = slope(problem, "state_bounds", lambda x: (None, 0.1 + x), 1e-5)
    assert -np.diff(times) @ prices == pytest.approx(expected, rel=1e-3) and expected < 0


def test_mu_is_the_price_of_a_bound_beside_other_limits():
    kind, data = limit_cases.balanced(n=10)
    problem = kind(**data | {"bounds": (-40, 30)})
    solution = solve(problem, tol=1e-9)
    mu = solution.multipliers["bounds"].copy()
    mu.x.array[:] = mu.x.array.clip(0)
    expected = slope(problem, "bounds", lambda x: (-40, 30 + x), 1e-3)
    assert expected < 0 and solution.constraints["supply"].price > 0
    assert -integral(problem.V, mu) == pytest.approx(expected, rel=1e-3)


def test_a_candidate_shows_its_own_with_a_nonlinear_state():
    problem = nonlinear_cases.build(nonlinear_cases.radiant(), bounds=(0, 1.75e5))
    mu = solve(problem, tol=1e-9).multipliers["bounds"].x.array
    x, y, _ = problem.V.tabulate_dof_coordinates().T
    middles = np.isclose(x[:, None], 0.01 + 0.03 * np.arange(8)) & (y[:, None] < 1e-9)
    of_pads = np.max(COMM.allgather((mu[:, None] * middles).max(axis=0, initial=0)), axis=0)
    expected = slope(problem, "bounds", lambda x: (0, 1.75e5 + x), 10.0)
    assert expected < 0 and -0.02 * of_pads.sum() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
def test_they_are_loaded_too(discretization, shared_path):
    ceiling = (None, 0.15) if discretization == "lumped" else None
    problem = reference_problem("B", discretization, n=8, state_bounds=ceiling)
    (saved := solve(problem)).save(shared_path / "saved.dsp")
    with pytest.warns(UserWarning, match="beta"):
        loaded = dualsparse.load(shared_path / "saved.dsp", problem.replace(beta=1.0))
    for ours, theirs in zip(parts(loaded), parts(saved), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-12)
