"""Time steps and load cases against tabulated optima, a conic solver and an exact solution."""

from functools import cache

import independent_conic as conic
import numpy as np
import pytest
import scipy.sparse as sparse
import skfem
import ufl
from dolfinx import fem, mesh
from independent_qp import gathered, laplace, mass, scattered, unstructured
from reference_cases import PATHS, integral, reference_problem, unit_space
from series_cases import SERIES_OPTIMA, series_problem

import dualsparse

shared_problem = cache(series_problem)


def runs():
    for case in SERIES_OPTIMA:
        for path in PATHS:
            for method in ("auto", "newton", "subspace", "sgs"):
                if (case, method) != ("R", "sgs") or path == "factorization":
                    marks = [pytest.mark.parallel] if method in ("auto", "subspace") else []
                    yield pytest.param(case, method, path, marks=marks)


@pytest.mark.parametrize(("case", "method", "path"), list(runs()))
def test_tabulated_optima(case, method, path):
    series = dualsparse.solve(shared_problem(case), method, tol=1e-6, petsc_options=PATHS[path])
    objective, in_use = SERIES_OPTIMA[case]
    assert series.objective == pytest.approx(objective, rel=1e-7)
    assert np.count_nonzero(gathered(series.amplitude)) == in_use


class RandomSeries:
    """A problem of random kind, stated once for dualsparse and once for the conic solver."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        cell = random.choice(["triangle", "triangle", "triangle", "tetrahedron"])
        self.V, self.basis = unstructured(cell, 3 if cell == "tetrahedron" else 5, seed)
        self.x, self.n, self.count = self.basis.doflocs, self.basis.N, int(random.integers(1, 5))
        self.M, self.boundary = mass.assemble(self.basis), self.basis.mesh.boundary_nodes()
        self.arguments = {"alpha": random.choice([0.0, 1e-5, 1e-3])}
        self.choose_control(random.choice(["cells", "wall", "points"]))

    def choose_control(self, kind):
        self.is_insulated = kind == "wall" or self.random.random() < 0.4
        if kind == "points":
            points = self.random.uniform(0.2, 0.8, (4, len(self.x)))
            self.arguments["control_on"] = dualsparse.Candidates(
                dict(zip("abcd", points, strict=True))
            )
            self.loads, self.sizes = self.basis.probes(points.T).T.tocsr(), np.ones(4)
            return
        lumped = self.M @ np.ones(self.n)
        if kind == "wall":
            self.arguments["control_on"] = ufl.ds
            lumped = mass.assemble(self.basis.boundary(intorder=6)) @ np.ones(self.n)
        kept = lumped > 1e-14
        self.loads, self.sizes = sparse.diags(lumped).tocsc()[:, kept], lumped[kept]

    def smooth(self):
        return np.cos(self.random.uniform(-5, 5, len(self.x)) @ self.x + self.random.uniform(0, 6))

    def physics(self, reaction):
        y, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        wind = self.random.choice([0.0, 2.0])
        numbers = fem.Constant(self.V.mesh, np.array([wind, reaction]))
        form = ufl.dot(ufl.grad(y), ufl.grad(v)) + (numbers[0] * y.dx(0) + numbers[1] * y) * v
        flow = skfem.BilinearForm(lambda y, v, _: y.grad[0] * v).assemble(self.basis)
        return form * ufl.dx, laplace.assemble(self.basis) + wind * flow + reaction * self.M

    def observation(self):
        if self.random.random() < 0.5:
            return None, sparse.identity(self.n), self.M
        points = self.random.uniform(0.1, 0.9, (6, len(self.x)))
        weights = self.random.uniform(0.05, 0.2, 6)
        return (
            dualsparse.Sensors(points, weights),
            self.basis.probes(points.T),
            sparse.diags(weights),
        )

    def stage(self, A, observation, is_insulated, length, weight):
        """With the arguments that say the same."""
        random, (sensors, probes, Mo) = self.random, observation
        source, lift, target = self.smooth(), 0.1 * self.smooth(), probes @ self.smooth()
        lower, upper = random.choice([-np.inf, -8.0, 0.0]), random.choice([6.0, 15.0, np.inf])
        fixed = np.isin(np.arange(self.n), [] if is_insulated else self.boundary)
        # The uncontrolled state stays below this, so the ceiling can be met.
        ceiling = 0.45 if self.has_ceiling else np.inf
        given = {"source": scattered(self.V, 0.1 * source), "bounds": (lower, upper)}
        given |= {"state_bounds": (None, ceiling), "bcs": [] if is_insulated else [self.held(lift)]}
        if sensors is None:
            given["target"] = scattered(self.V, target)
        else:
            masked = (random.random(6) < 0.3) & (np.arange(6) > 0)
            given["target"] = np.ma.array(np.where(masked, np.nan, target), mask=masked)
            Mo = Mo @ sparse.diags(1.0 - masked)
        data = 0.1 * self.M @ source, fixed, lift, probes, weight * Mo, target, lower, upper
        return conic.Stage(A, *data, length, ceiling=ceiling), given

    def held(self, values):
        topology = self.V.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = mesh.exterior_facet_indices(topology)
        dofs = fem.locate_dofs_topological(self.V, topology.dim - 1, facets)
        return fem.dirichletbc(scattered(self.V, values), dofs)

    def transient(self):
        random, self.has_ceiling = self.random, self.random.random() < 0.3
        times = np.cumsum(random.uniform(0.05, 0.3, self.count + 1))
        weights = random.uniform(0.1, 1, self.count) * (random.random(self.count) < 0.8)
        weights[-1] = 1.0
        (form, A), observation = self.physics(0.0), self.observation()
        pairs = zip(np.diff(times), weights, strict=True)
        stages, given = zip(
            *(self.stage(A, observation, self.is_insulated, *p) for p in pairs), strict=True
        )
        capacity, initial = 1.2 + self.smooth() / 2, 0.1 * self.smooth()
        for stage in stages:
            stage.rate = self.M @ capacity / stage.length
        lists = {name: [each[name] for each in given] for name in given[0]}
        sparsity = random.choice(["shared", "pointwise"]).item()
        problem = dualsparse.TransientProblem(
            self.V,
            times=times,
            capacity=scattered(self.V, capacity),
            initial=scattered(self.V, initial),
            tracking_weights=weights,
            sparsity=sparsity,
            operator=form,
            observe_on=observation[0],
            beta=0.0,
            **self.arguments | lists,
        )
        return self.priced(problem, stages, sparsity=sparsity, initial=initial)

    def cases(self):
        weights, stages, problems = self.random.uniform(0.1, 1, self.count), [], []
        self.has_ceiling = self.random.random() < 0.3
        for weight in weights:
            (form, A), observation = self.physics(self.random.uniform(1, 5)), self.observation()
            is_insulated = self.is_insulated or self.random.random() < 0.3
            stage, given = self.stage(A, observation, is_insulated, weight, weight)
            stages.append(stage)
            given |= {"operator": form, "observe_on": observation[0], "beta": 0.0}
            problems.append(dualsparse.Problem(self.V, **self.arguments | given))
        return self.priced(dualsparse.LoadCases(problems, weights), stages, sparsity="shared")

    def priced(self, problem, stages, **more):
        beta = self.random.uniform(0.03, 0.4) * problem.replace(state_bounds=None).beta_max()
        costs = {"alpha": self.arguments["alpha"], "beta": beta}
        best = conic.optimum(stages, loads=self.loads, sizes=self.sizes, **costs, **more)
        return problem.replace(beta=beta), best


def seeds():
    marks = [[pytest.mark.parallel, pytest.mark.three_ranks]] * 2 + [[pytest.mark.parallel]] * 3
    return [pytest.param(k, marks=marks[k] if k < len(marks) else []) for k in range(16)]


@pytest.mark.parametrize("kind", ["transient", "cases"])
@pytest.mark.parametrize("seed", seeds())
def test_random_problems_against_a_conic_solver(seed, kind):
    problem, best = getattr(RandomSeries(seed), kind)()
    options = list(PATHS.values())[seed % 2]
    series = dualsparse.solve(problem, tol=1e-7, petsc_options=options)
    best.assert_matches(series)
    if problem.alpha:
        best.assert_same_states(series)
    loose = dualsparse.solve(problem, tol=1e-2, petsc_options=options)
    assert loose.objective - best.objective <= loose.gap + 2e-8 * best.objective


def exact_error(n, count, sparsity, measure):
    """p = φψ and y = tφ, with φ = sin πx sin πy and ψ = √3 (1 − t), whose norm in time is 1."""
    V, alpha, beta = unit_space(n), 0.05, 0.4
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    phi, psi = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), np.sqrt(3) * (1 - t)
    if sparsity == "shared":
        u = psi * ufl.max_value(phi - beta, 0) / alpha
    else:
        u = ufl.max_value(phi * psi - beta, 0) / alpha
    with dualsparse.TransientProblem(
        V,
        times=np.linspace(0, 1, count + 1),
        clock=t,
        source=(1 + 2 * ufl.pi**2 * t) * phi - u,
        target=(t + np.sqrt(3) + 2 * ufl.pi**2 * psi) * phi,
        alpha=alpha,
        beta=beta,
        sparsity=sparsity,
    ) as problem:
        series = dualsparse.solve(problem, tol=1e-4)
    found = fem.Function(V)
    forms = [fem.form(f**2 * measure) for f in (found - u, u)]
    squares = np.zeros(2)
    for t.value, step in zip(series.times, series, strict=True):
        found.x.array[:] = step.control.x.array
        squares += [V.mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms]
    return np.sqrt(squares[0] / squares[1])


@pytest.mark.parametrize("sparsity", ["shared", "pointwise"])
def test_first_order_in_the_step_and_at_least_that_in_h(sparsity):
    at_nodes = ufl.dx(scheme="vertex", degree=1)  # between them, the error in h would dominate
    in_time = np.array([exact_error(64, count, sparsity, at_nodes) for count in (2, 4, 8)])
    in_space = np.array([exact_error(n, 64, sparsity, ufl.dx(degree=4)) for n in (4, 8, 16)])
    assert np.log2(in_time[:-1] / in_time[1:]).min() > 0.9
    assert np.log2(in_space[:-1] / in_space[1:]).min() > 1


@pytest.mark.parallel
@pytest.mark.parametrize("case", "BIJN")
def test_one_load_case_is_the_steady_problem(case):
    with reference_problem(case, "lumped") as problem:
        steady = dualsparse.solve(problem, tol=1e-8)
        with dualsparse.LoadCases([problem]) as cases:
            assert cases.beta_max() == pytest.approx(problem.beta_max(), rel=1e-9)
            series = dualsparse.solve(cases, tol=1e-8)
    assert series.objective == pytest.approx(steady.objective, rel=1e-10)
    assert series.support_share == pytest.approx(steady.support_share)
    assert series.rms_error == pytest.approx(steady.rms_error)
    assert integral(problem.V, (series[0].control - steady.control) ** 2) < 1e-10
    assert np.allclose(gathered(series.amplitude), np.abs(gathered(steady.control)), atol=1e-4)
    for ours, theirs in zip(series.actuators(), steady.actuators(), strict=True):
        assert (ours.sign, ours.name) == (theirs.sign, theirs.name)
        assert ours.integral == pytest.approx([theirs.integral], rel=1e-6)
