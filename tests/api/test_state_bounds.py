"""Floors and ceilings on the state."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sparse
import skfem
import ufl
from dolfinx import fem, mesh
from independent_qp import gathered, input_order, laplace, mass, optimum, scattered, unstructured
from reference_cases import PATHS, facets_where
from skfem.helpers import grad

import dualsparse
from dualsparse import InputError, gallery

pytestmark = pytest.mark.parallel
spaces = cache(unstructured)
USUAL_PATHS = list(PATHS) if MPI.COMM_WORLD.size == 1 else ["multigrid"]
CEILING = (None, 0.15)


def random_case(seed, n=10, hardest=5):
    """A problem whose limits cut into its plain optimum, and Clarabel's answer."""
    rng = np.random.default_rng(seed)
    V, basis = spaces("triangle", n, 1)
    other, x = basis.mesh, basis.mesh.p
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wind = rng.normal(0, 3, 2) * (rng.random() < 0.4)
    flow = skfem.BilinearForm(lambda y, v, _: np.einsum("i,i...", wind, grad(y)) * v)
    along = ufl.dot(fem.Constant(V.mesh, wind), ufl.grad(y))
    target = rng.normal(size=4) @ np.sin(rng.normal(0, 4, (4, 2)) @ x + rng.uniform(0, 6, (4, 1)))
    ours = {
        "operator": (ufl.dot(ufl.grad(y), ufl.grad(v)) + (along + y) * v) * ufl.dx,
        "target": scattered(V, target),
    }
    theirs = {"A": sum(form.assemble(basis) for form in (laplace, mass, flow)), "target": target}

    inlet, lift = np.flatnonzero(x[0] == 0), rng.normal(0, 0.1)
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    ours["bcs"], theirs["fixed"], theirs["lift"] = [fem.dirichletbc(lift, dofs, V)], inlet, lift

    def region(kind, axis):
        if kind == "wall":
            wall = other.facets_satisfying(lambda x: x[axis] == 1, boundaries_only=True)
            measure = facets_where(V, lambda x: np.isclose(x[axis], 1))
            return measure, mass.assemble(basis.boundary(wall))
        chosen = np.flatnonzero(other.p[axis, other.t].mean(axis=0) > 0.55)
        cells = np.flatnonzero(x[axis, input_order(V)[V.dofmap.list]].mean(axis=1) > 0.55)
        tags = mesh.meshtags(V.mesh, 2, cells.astype(np.int32), 7)
        return ufl.Measure("dx", subdomain_data=tags)(7), mass.assemble(basis.with_elements(chosen))

    if (kind := ("all", "cells", "wall")[seed % 3]) != "all":
        ours["control_on"], theirs["Mc"] = region(kind, 0)
    if (kind := ("all", "cells", "wall", "sensors")[seed % 4]) == "sensors":
        points, readings = rng.uniform(0.05, 0.95, (8, 2)), rng.normal(0, 1, 8)
        ours |= {"observe_on": dualsparse.Sensors(points, np.full(8, 0.1)), "target": readings}
        theirs |= {"probes": basis.probes(points.T), "Mo": 0.1 * sparse.eye(8), "target": readings}
    elif kind != "all":
        ours["observe_on"], theirs["Mo"] = region(kind, 1)

    data = {
        "alpha": 10 ** -rng.uniform(2, hardest),
        "beta": 10 ** -rng.uniform(2, 3.5),
        "bounds": [(-20, 30), (-np.inf, np.inf), (-5, np.inf)][rng.integers(3)],
    }
    plain = optimum(basis, "lumped", **theirs, **data).state
    part = (x[0] > 0) & (x[1] > rng.choice([-1, 0.5]))
    low, high = plain[part].min(), plain[part].max()
    floor, ceiling = low + (high - low) * np.array([rng.uniform(0.1, 0.4), rng.uniform(0.6, 0.9)])
    sides = rng.integers(3)
    limits = (
        np.where(part & (sides != 0), floor, -np.inf),
        np.where(part & (sides != 1), ceiling, np.inf),
    )
    problem = dualsparse.Problem(
        V, state_bounds=[scattered(V, limit) for limit in limits], **ours, **data
    )
    return problem, limits, optimum(basis, "lumped", state_bounds=limits, **theirs, **data)


def assert_certified(solution, limits, best):
    state, error = gathered(solution.state), gathered(solution.control) - best.control
    violation = max((limits[0] - state).max(), (state - limits[1]).max(), 0)
    assert solution.violation == pytest.approx(violation, abs=1e-12)
    # The allowances are for Clarabel's own error.
    assert solution.objective - best.objective <= solution.gap + 1e-9 * best.objective
    norm = np.sqrt(best.control @ best.metric @ best.control)
    assert np.sqrt(error @ best.metric @ error) <= solution.error_bound + 1e-5 * norm


@pytest.mark.parametrize("seed", range(12))
def test_random_combinations(seed, each_route):
    problem, limits, best = random_case(seed)
    for path in USUAL_PATHS:
        if best is None:
            with pytest.raises(InputError, match="no control can meet state_bounds"):
                dualsparse.solve(problem, petsc_options=PATHS[path], max_iterations=80)
            continue
        for tol in (1e-2, 1e-8):
            solution = dualsparse.solve(problem, tol=tol, petsc_options=PATHS[path])
            assert solution.violation <= tol * abs(best.state).max()
            assert_certified(solution, limits, best)
        best.assert_matches(solution)
        assert np.isfinite(solution.error_bound)


@pytest.mark.parametrize("penalty", [110.0, 120.0, 140.0])
def test_rough_subproblems_do_not_make_it_cycle(penalty, many_controls, monkeypatch):
    """From these penalties, a multiplier of the wrong sign comes and goes unless they get finer."""
    monkeypatch.setattr("dualsparse._methods.augmented_lagrangian._FIRST_PENALTY", penalty)
    problem, _, best = random_case(0)
    best.assert_matches(dualsparse.solve(problem, tol=1e-8, max_iterations=40))


@pytest.mark.parametrize("iterations", [0, 1, 2, 4, 8, 12])
def test_an_early_stop_has_true_bounds(iterations, request):
    if iterations > 2:  # a working set would have finished
        request.getfixturevalue("many_controls")
    problem, limits, best = random_case(0)
    early = dualsparse.solve(problem, max_iterations=iterations, raise_on_failure=False)
    assert not early.converged
    assert_certified(early, limits, best)


@pytest.mark.parametrize("path", USUAL_PATHS)
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_the_tabulated_optimum(method, path):
    problem = gallery.waves(32, state_bounds=CEILING)
    solution = dualsparse.solve(problem, method, petsc_options=PATHS[path])
    assert problem.discretization == "lumped"
    assert solution.objective == pytest.approx(2.21864226e-02, rel=1e-7)
    assert np.count_nonzero(abs(gathered(solution.control)) > 1e-3) == 355
    assert 0.15 - 1e-6 < gathered(solution.state).max() <= 0.15
    assert solution.violation == 0 and solution.gap < 1e-6 * solution.objective
    assert solution.iterations < 40


@pytest.fixture(scope="module")
def small():
    return gallery.waves(12, state_bounds=CEILING)


def test_bounds_that_do_not_bind_cost_no_iterations(small, many_controls):
    plain = dualsparse.solve(small.replace(state_bounds=None))
    loose = dualsparse.solve(small.replace(state_bounds=(-1, 1)))
    assert loose.iterations == plain.iterations
    assert loose.objective == pytest.approx(plain.objective, rel=1e-12)


def test_warm_starts_across_a_change_of_bounds(small):
    problems = [small.replace(state_bounds=b) for b in (CEILING, None, (-0.1, None), (-0.2, 0.1))]
    cold = [dualsparse.solve(problem) for problem in problems]
    for start in cold:
        for problem, expected in zip(problems, cold, strict=True):
            warm = dualsparse.solve(problem, start=start)
            assert warm.objective == pytest.approx(expected.objective, rel=1e-6)


def test_the_zero_control(small):
    top = small.beta_max()
    assert top == small.replace(state_bounds=None).beta_max()
    zero = dualsparse.solve(small.replace(beta=1.001 * top))
    assert zero.support_share == zero.iterations == zero.gap == 0
    assert dualsparse.solve(small.replace(beta=0.9 * top)).support_share > 0


def warm_centre(x):
    return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, 0.1, -np.inf)


@pytest.mark.three_ranks
def test_a_floor_forces_a_control_at_any_beta(each_route):
    problem = gallery.waves(6, target=0.0, beta=10.0, state_bounds=(warm_centre, None))
    assert problem.beta_max() == np.inf
    solution = dualsparse.solve(problem)
    assert solution.support_share > 0 and solution.violation == 0
    assert gathered(solution.state).max() >= 0.1


def test_bounds_that_leave_no_room(small, each_route):
    pinned = small.replace(state_bounds=(warm_centre, lambda x: np.abs(warm_centre(x))))
    solution = dualsparse.solve(pinned)
    assert solution.violation <= 1e-6 * abs(gathered(solution.state)).max()
    heating = small.replace(bounds=(0, 30), state_bounds=(None, 0.0))
    assert abs(gathered(dualsparse.solve(heating).control)).max() < 1e-6


def test_path_and_budget(small):
    betas = small.beta_max() * np.array([0.8, 0.4, 0.2, 0.1])
    for beta, solution in zip(betas, dualsparse.path(small, betas), strict=True):
        alone = dualsparse.solve(small.replace(beta=beta))
        assert solution.objective == pytest.approx(alone.objective, rel=1e-6)
    forced = small.replace(target=0.0, state_bounds=(warm_centre, None))
    for problem in (small, forced):
        found = dualsparse.fit_budget(problem, share=0.2, refit=True, tol=1e-4)
        assert 0 < found.solution.support_share <= 0.2
        assert max(found.solution.violation, found.refitted.violation) <= 1e-5


def test_a_checkpoint_keeps_the_multiplier(small, shared_path, many_controls):
    file, whole = shared_path / "run.dsp", dualsparse.solve(small)
    dualsparse.solve(small, checkpoint=file, max_iterations=8, raise_on_failure=False)
    assert dualsparse.load(file, small).violation > 0
    resumed = dualsparse.solve(small, checkpoint=file)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-7)
    # With no step, only the saved multiplier can certify the optimum again.
    again = dualsparse.solve(small, checkpoint=file, max_iterations=0, raise_on_failure=False)
    assert again.gap < 1e-6 * again.objective
    with pytest.raises(InputError, match="differs in: state ceiling"):
        dualsparse.solve(small.replace(state_bounds=(None, 0.2)), checkpoint=file)


def test_evaluate_reports_the_violation(small):
    hot = dualsparse.evaluate(small, 10.0)
    assert hot.violation == pytest.approx(gathered(hot.state).max() - 0.15)
    assert hot.error_bound == np.inf and "violation" in repr(hot)


@pytest.mark.three_ranks
@pytest.mark.parametrize("bounds", [(-1, 1), (None, 0)])
def test_a_floor_out_of_reach(bounds, each_route):
    problem = gallery.waves(6, bounds=bounds, state_bounds=(warm_centre, None))
    steps = []
    with pytest.raises(InputError, match=r"no control can meet .* at \(0\.\d+, 0\.\d+\).* floor"):
        dualsparse.solve(problem, callback=steps.append)
    assert len(steps) < 25


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_bounds": (0.1, None)}, r"the Dirichlet value 0 at \("),
        ({"state_bounds": (0.1, -0.1)}, "state_bounds are crossed"),
        ({"state_bounds": 0.1}, "state_bounds must be a pair"),
        ({"state_bounds": (None, np.nan)}, "ceiling of state_bounds contains NaN"),
        ({"state_bounds": CEILING, "discretization": "dual"}, "combined with state_bounds"),
    ],
)
def test_bad_bounds(changes, message):
    with pytest.raises(InputError, match=message):
        gallery.waves(4, **changes)


def test_unsupported_combinations(small):
    with pytest.raises(InputError, match="'dual' cannot be combined with state_bounds"):
        gallery.waves(4).replace(state_bounds=CEILING)
    for method in ("sgs", "sncg", "subspace"):
        with pytest.raises(InputError, match=f"'{method}' cannot be combined with state_bounds"):
            dualsparse.solve(small, method)


def test_limits_that_break_the_maximum_principle(each_route):
    """Away from the control the state is harmonic, so no control of any size makes a peak there."""
    V, _ = spaces("triangle", 10, 1)

    def peak(x):
        return np.hypot(x[0] - 0.4, x[1] - 0.5) < 0.1

    problem = dualsparse.Problem(
        V,
        target=0.0,
        alpha=1e-3,
        beta=1e-3,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)],
        control_on=facets_where(V, lambda x: np.isclose(x[0], 1)),
        state_bounds=(
            lambda x: np.where(peak(x), 2.0, -np.inf),
            lambda x: np.where(peak(x), np.inf, 1.0),
        ),
    )
    with pytest.raises(InputError, match="no control can meet state_bounds: each with a total"):
        dualsparse.solve(problem, max_iterations=60)


@pytest.mark.parametrize("path", USUAL_PATHS)
@pytest.mark.parametrize("bounds", [(-30, 30), (-np.inf, np.inf)])
def test_alpha_zero(bounds, path, each_route):
    V, basis = spaces("triangle", 10, 1)
    target = np.sin(2 * np.pi * basis.mesh.p).prod(axis=0) / 2
    data = {"alpha": 0, "beta": 1e-3, "bounds": bounds, "state_bounds": (-0.2, 0.15)}
    best = optimum(basis, "lumped", target=target, **data)
    problem = dualsparse.Problem(V, target=scattered(V, target), **data)
    for tol in (1e-2, 1e-6):
        solution = dualsparse.solve(problem, tol=tol, petsc_options=PATHS[path])
        assert solution.violation <= tol * abs(best.state).max()
        assert solution.objective - best.objective <= solution.gap + 1e-9 * best.objective
        assert solution.objective == pytest.approx(best.objective, rel=2 * tol)


@pytest.mark.parametrize("path", USUAL_PATHS)
def test_a_candidate_rises_until_the_ceiling_stops_it(path):
    V, _ = spaces("triangle", 10, 1)
    pads = dualsparse.Candidates({"well": (0.4, 0.6), "spare": (0.8, 0.2)})
    problem = dualsparse.Problem(
        V,
        target=1.0,
        alpha=1e-4,
        beta={"well": 1e-3, "spare": 10.0},
        control_on=pads,
        state_bounds=(None, 0.3),
    )
    peak = gathered(dualsparse.evaluate(problem, {"well": 1.0}).state).max()
    solution = dualsparse.solve(problem, petsc_options=PATHS[path])
    assert solution.levels == pytest.approx({"well": 0.3 / peak, "spare": 0.0}, rel=1e-6)
