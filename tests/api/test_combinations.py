"""alpha = 0, state bounds and candidates, with each other and with all else."""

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

spaces = cache(unstructured)
USUAL_PATHS = list(PATHS) if MPI.COMM_WORLD.size == 1 else ["multigrid"]
CONTROLS = "all", "cells", "wall", "candidates"
OBSERVATIONS = "all", "cells", "wall", "sensors"


class Case:
    """One random problem, as arguments for `Problem` and for the independent solver."""

    def __init__(self, seed, controlled, observed, n=10):
        self.rng = rng = np.random.default_rng(seed)
        self.V, self.basis = V, basis = spaces("triangle", n, 1)
        x, y, v = basis.mesh.p, ufl.TrialFunction(V), ufl.TestFunction(V)
        wind, lift = rng.normal(0, 3, 2) * (rng.random() < 0.5), rng.normal(0, 0.1)
        flow = skfem.BilinearForm(lambda y, v, _: np.einsum("i,i...", wind, grad(y)) * v)
        along = ufl.dot(fem.Constant(V.mesh, wind), ufl.grad(y))
        waves = np.sin(rng.normal(0, 4, (4, 2)) @ x + rng.uniform(0, 6, (4, 1)))
        target = rng.normal(size=4) @ waves
        inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.ours = {
            "operator": (ufl.dot(ufl.grad(y), ufl.grad(v)) + (along + y) * v) * ufl.dx,
            "bcs": [fem.dirichletbc(lift, inlet, V)],
            "target": scattered(V, target),
        }
        self.theirs = {
            "A": sum(form.assemble(basis) for form in (laplace, mass, flow)),
            "fixed": np.flatnonzero(x[0] == 0),
            "lift": lift,
            "target": target,
        }
        self._control(controlled)
        self._observe(observed)
        bounds = [(-20, 30), (-np.inf, np.inf), (-5, np.inf)][rng.integers(3)]
        self.give(beta=10 ** -rng.uniform(2, 3.5), bounds=bounds)

    def give(self, **data):
        self.ours |= data
        self.theirs |= data

    def _region(self, kind, axis):
        V, basis, other = self.V, self.basis, self.basis.mesh
        if kind == "wall":
            wall = other.facets_satisfying(lambda x: x[axis] == 1, boundaries_only=True)
            measure = facets_where(V, lambda x: np.isclose(x[axis], 1))
            return measure, mass.assemble(basis.boundary(wall))

        def inside(corners):
            middles = other.p[axis, corners].mean(axis=1)
            return np.flatnonzero(middles > 0.7 if axis == 0 else middles < 0.25)

        tags = mesh.meshtags(V.mesh, 2, inside(input_order(V)[V.dofmap.list]).astype(np.int32), 7)
        measure = ufl.Measure("dx", V.mesh, subdomain_data=tags)(7)
        return measure, mass.assemble(basis.with_elements(inside(other.t.T)))

    def _control(self, kind):
        if kind == "candidates":
            points = self.rng.uniform(0.15, 0.95, (6, 2))
            pads, masses = zip(self._region("wall", 0), self._region("cells", 0), strict=True)
            places = {str(i): place for i, place in enumerate([*map(tuple, points), *pads])}
            loads = [*self.basis.probes(points.T).toarray(), *(m.toarray().sum(0) for m in masses)]
            self.ours["control_on"] = dualsparse.Candidates(places)
            self.theirs["candidates"] = np.transpose(loads)
        elif kind != "all":
            self.ours["control_on"], self.theirs["Mc"] = self._region(kind, 0)

    def _observe(self, kind):
        if kind == "sensors":
            points, readings = self.rng.uniform(0.05, 0.95, (8, 2)), self.rng.normal(0, 1, 8)
            self.ours["observe_on"] = dualsparse.Sensors(points, np.full(8, 0.1))
            self.theirs |= {"probes": self.basis.probes(points.T), "Mo": 0.1 * sparse.eye(8)}
            self.give(target=readings)
        elif kind != "all":
            self.ours["observe_on"], self.theirs["Mo"] = self._region(kind, 1)

    def limit(self):
        """Cut into the state of the optimum, but leave room for no control."""
        idle = optimum(self.basis, "lumped", **self.theirs | {"beta": 1e3}).state
        change = self.best().state - idle
        floor, ceiling = self.rng.uniform(0.3, 0.8, 2) * [change.min(), change.max()]
        limits = idle + floor - 0.01, idle + ceiling + 0.01
        self.theirs["state_bounds"] = limits
        self.ours["state_bounds"] = [scattered(self.V, limit) for limit in limits]

    def best(self, **changes):
        return optimum(self.basis, "lumped", **self.theirs | changes)

    def problem(self):
        return dualsparse.Problem(self.V, discretization="lumped", **self.ours)


def random_case(seed, n=10):
    """Each run of 48 seeds has every pair of places with alpha = 0, state bounds and both."""
    case = Case(seed, CONTROLS[seed % 4], OBSERVATIONS[seed // 4 % 4], n)
    case.give(alpha=10 ** -case.rng.uniform(3, 6) if seed % 3 == 2 else 0.0)
    if seed % 3:
        case.limit()
    return case


def assert_within_gap(solution, best, tol):
    # The allowance is for Clarabel's own error.
    assert solution.objective - best.objective <= solution.gap + 1e-9 * best.objective
    assert solution.objective == pytest.approx(best.objective, rel=4 * tol)
    assert solution.violation <= tol * abs(gathered(solution.state)).max()


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.parallel] * (s % 7 == 0)) for s in range(48)]
)
def test_random_combinations(seed):
    case = random_case(seed)
    best, options = case.best(), PATHS[USUAL_PATHS[seed // 2 % len(USUAL_PATHS)]]
    for tol in (1e-2, 1e-7):
        with case.problem() as problem:
            assert_within_gap(dualsparse.solve(problem, tol=tol, petsc_options=options), best, tol)


@pytest.mark.parametrize("seed", [0, 1, 6, 7, 10, 13])
def test_an_early_stop_has_a_true_gap(seed):
    case = random_case(seed)
    best = case.best()
    for iterations in (0, 2, 5):
        early = dualsparse.solve(case.problem(), max_iterations=iterations, raise_on_failure=False)
        assert early.objective - best.objective <= early.gap + 1e-9 * best.objective
        assert np.isfinite(early.gap) and early.gap <= 2 * early.objective
    # It is of use too: a few iterations before the end, it has shrunk with the error.
    steps = dualsparse.solve(case.problem(), tol=1e-7).iterations
    late = dualsparse.solve(
        case.problem(), tol=1e-7, max_iterations=max(steps - 1, 1), raise_on_failure=False
    )
    assert late.objective - best.objective <= late.gap + 1e-9 * best.objective
    assert late.gap < 1e-2 * best.objective


@pytest.fixture(
    scope="module",
    params=[
        ("all", "all", False),
        ("all", "all", True),
        ("cells", "wall", True),
        pytest.param(("candidates", "sensors", True), marks=pytest.mark.parallel),
    ],
    ids=lambda param: "-".join(map(str, param)),
)
def case(request):
    """With alpha = 0."""
    *places, is_limited = request.param
    case = Case(3, *places, n=7)
    case.give(alpha=0.0, beta=3e-3, bounds=(-20, 30))
    if is_limited:
        case.limit()
    return case


def test_replace_and_warm_starts(case):
    problem = case.problem()
    first = dualsparse.solve(problem)
    for changes in {"alpha": 1e-3}, {"beta": 1e-2}, {"state_bounds": (-np.inf, np.inf)}:
        other = dualsparse.solve(problem.replace(**changes), start=first)
        assert_within_gap(other, case.best(**changes), 1e-6)
        assert_within_gap(dualsparse.solve(problem, start=other), case.best(), 1e-6)


def test_a_path(case):
    problem = case.problem()
    betas = problem.beta_max() * np.array([1.1, 0.6, 0.3, 0.1, 0.03])
    for beta, solution in zip(betas, dualsparse.path(problem, betas, tol=1e-5), strict=True):
        assert_within_gap(solution, case.best(beta=beta), 1e-5)


def controls(solution):
    return np.array(list(solution.levels.values()) or gathered(solution.control))


def test_a_budget_and_its_refit(case):
    budget = {"pieces": 2} if "candidates" in case.theirs else {"share": 0.2}
    found = dualsparse.fit_budget(case.problem(), refit=True, tol=1e-5, **budget)
    support = controls(found.solution) != 0
    held = ~support & ("pieces" in budget)  # the search may hold the other candidates at zero
    assert_within_gap(found.solution, case.best(beta=found.beta + 100.0 * held), 1e-5)
    assert support.sum() == 2 if "pieces" in budget else 0 < found.solution.support_share <= 0.2
    best = case.best(beta=100.0 * ~support)
    assert found.refitted.tracking_error**2 / 2 == pytest.approx(best.objective, rel=2e-5)
    assert found.refitted.violation <= 1e-5 * abs(best.state).max()
    assert not controls(found.refitted)[~support].any()


def test_a_noise_level(case):
    problem = case.problem()
    misfit = dualsparse.solve(problem.replace(beta=0.6 * problem.beta_max())).rms_error
    noise = misfit / np.sqrt(2 if "probes" in case.theirs else 1)  # 8 readings may have χ² = 16
    found = dualsparse.fit_noise(problem, noise=noise, shape=1.0, refit=True)
    assert 0.999 * misfit < found.solution.rms_error <= misfit * (1 + 1e-12)
    assert_within_gap(found.solution, case.best(beta=found.beta), 1e-6)
    assert found.refitted.rms_error < found.solution.rms_error


def test_checkpoints_exports_and_pictures(case, shared_path):
    problem, file = case.problem(), shared_path / "run.dsp"
    early = dualsparse.solve(problem, checkpoint=file, max_iterations=2, raise_on_failure=False)
    assert not early.converged
    solution = dualsparse.solve(problem, checkpoint=file)
    assert solution.history[:2] == early.history
    assert_within_gap(solution, case.best(), 1e-6)
    loaded = dualsparse.load(file, problem)
    assert (loaded.gap, loaded.violation) == (solution.gap, solution.violation)
    assert np.array_equal(controls(loaded), controls(solution))
    assert "alpha is 0" in repr(loaded)
    loaded.export(shared_path / "run.xdmf")
    loaded.plot(shared_path / "run.png")
    assert "sparse_control" in (shared_path / "run.xdmf").read_text()
    assert (shared_path / "run.png").read_bytes().startswith(b"\x89PNG")
