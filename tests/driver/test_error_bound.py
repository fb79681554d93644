"""`error_bound` against the true error, on seeded problems that are hard on linear solvers.

The optimum comes from dense algebra on scikit-fem's matrices, and its optimality is checked.
"""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sparse
import skfem
import ufl
from dolfinx import fem, mesh
from independent_qp import gathered, input_order, mass, scattered, unstructured
from reference_cases import PATHS, cells_where, distance, unit_space
from skfem.helpers import dot, grad

import dualsparse

spaces = cache(unstructured)


def operator(V, k, wind, reaction):
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wind, reaction = (fem.Constant(V.mesh, float(value)) for value in (wind, reaction))
    return (k * ufl.inner(ufl.grad(y), ufl.grad(v)) + (wind * y.dx(0) + reaction * y) * v) * ufl.dx


class RandomProblem:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.V, self.basis = V, basis = spaces("triangle", 18, 1)
        x, inner = basis.mesh.p, basis.mesh.interior_nodes()
        wind, reaction = rng.choice([0, 0, -10, 10]), rng.choice([0, 0, 300, -200])
        contrast = rng.choice([1, 1, 1e-4, 1e3, 1e6, 1e9])
        suits_multigrid = contrast <= 1e6 and not (wind and contrast < 1)
        self.options = PATHS["multigrid"] if seed % 4 and suits_multigrid else None

        def conductivity(middle):
            return np.where((abs(middle[:2] - 0.5) < 0.17).all(axis=0), contrast, 1.0)

        k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        k.interpolate(conductivity)
        by_cell = conductivity(x[:, basis.mesh.t].mean(axis=1))[:, None]
        A = skfem.BilinearForm(
            lambda y, v, _: by_cell * dot(grad(y), grad(v)) + (wind * grad(y)[0] + reaction * y) * v
        ).assemble(basis)

        layout = rng.choice(["everywhere", "apart", "sensors"])
        control_on, Mc = self.region(lambda s: (s < 0.25) | (layout == "everywhere"))
        observe_on, Mo = self.region(lambda s: (s > 0.75) | (layout == "everywhere"))
        values = np.sin(rng.normal(0, 4, 2) @ x + 1)
        target, probes = scattered(V, values), sparse.identity(basis.N)
        if layout == "sensors":
            points, values = rng.uniform(0.4, 0.95, (9, 2)), rng.normal(size=9)
            observe_on, target = dualsparse.Sensors(points), values
            probes, Mo = basis.probes(points.T), sparse.identity(9)

        discretization = rng.choice(["dual", "nodal", "lumped"])
        W = Mc @ np.ones(basis.N)
        self.nodes = nodes = inner[W[inner] > 1e-14]
        Mc = (sparse.diags(W) if discretization == "lumped" else Mc).toarray()
        S = probes.tocsc()[:, inner] @ np.linalg.solve(
            A[inner][:, inner].toarray(), Mc[inner][:, nodes]
        )
        self.M, H, self.b = Mc[nodes][:, nodes], S.T @ (Mo @ S), S.T @ (Mo @ values)
        self.L = self.M if discretization == "dual" else np.diag(W[nodes])
        alpha = H.sum() / W.sum() * 10 ** rng.uniform(-5, 0)
        self.H, self.beta = H + alpha * self.M, rng.choice([0, 0.1]) * abs(self.b / W[nodes]).max()
        self.bound = rng.choice([np.inf, 0.3]) * abs(np.linalg.solve(self.H, self.b)).max()
        self.problem = dualsparse.Problem(
            V,
            target=target,
            alpha=alpha,
            beta=self.beta,
            bounds=(-self.bound, self.bound),
            operator=operator(V, k, wind, reaction),
            control_on=control_on,
            observe_on=observe_on,
            discretization=discretization,
        )

    def region(self, inside):
        V, x = self.V, self.basis.mesh.p[0]
        cells = np.flatnonzero(inside(x[input_order(V)[V.dofmap.list]].mean(axis=1)))
        tags = mesh.meshtags(V.mesh, 2, cells.astype(np.int32), 1)
        chosen = np.flatnonzero(inside(x[self.basis.mesh.t].mean(axis=0)))
        return ufl.dx(subdomain_data=tags)(1), mass.assemble(self.basis.with_elements(chosen))

    def optimum(self):
        """A tight solve suggests the active sets. The conditions of optimality confirm them."""
        tight = dualsparse.solve(
            self.problem,
            "newton",
            1e-10,
            petsc_options=PATHS["factorization"],
            raise_on_failure=False,
        )
        u, signs = (gathered(f)[self.nodes] for f in (tight.control, tight.sparse_control))
        signs, at_bound = np.sign(signs), abs(u) >= self.bound * (1 - 1e-12)
        zero = (signs == 0) & (self.beta > 0)
        rows = np.vstack([self.L[zero] / self.L.max(), np.eye(u.size)[at_bound]]) * self.H.max()
        matrix = np.block([[self.H, rows.T], [rows, np.zeros((len(rows),) * 2)]])
        held = np.r_[np.zeros(zero.sum()), u[at_bound] * self.H.max()]
        found = np.linalg.solve(matrix, np.r_[self.b - self.beta * self.L @ signs, held])
        u, lam, mu = np.split(found, [u.size, u.size + zero.sum()])
        assert (abs(lam) * self.H.max() / self.L.max() <= self.beta * (1 + 1e-6)).all()
        assert (mu * u[at_bound] >= 0).all() and (abs(u) <= self.bound * (1 + 1e-9)).all()
        assert not self.beta or (signs * (self.L @ u) >= 0).all()
        return u

    def norm(self, u):
        return np.sqrt(u @ self.M @ u)


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_holds_at_any_tolerance_and_after_early_stops(seed):
    case, rng = RandomProblem(seed), np.random.default_rng(seed)
    best = case.optimum()
    for tol, iterations in (1e-1, 200), (10 ** rng.uniform(-7, -2), 200), (1e-6, rng.integers(4)):
        solution = dualsparse.solve(
            case.problem,
            rng.choice(["auto", "newton", "subspace", "sgs"][: 4 if iterations < 4 else 3]),
            tol,
            max_iterations=iterations,
            petsc_options=case.options,
            raise_on_failure=False,
        )
        error = case.norm(gathered(solution.control)[case.nodes] - best)
        assert error <= solution.error_bound + 1e-11 * case.norm(best)  # the reference's rounding
        if solution.converged:
            assert error <= 10 * tol * case.norm(best)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("wind", "reaction", "edge"), [(-10, 0, 0.25), (0, 300, 0.25), (0, -200, 1)]
)
@pytest.mark.parametrize("method", ["auto", "sgs"])
def test_regions_that_see_little_of_the_state_or_the_adjoint(method, wind, reaction, edge):
    V = unit_space(48)
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.x.array[:] = 1
    problem = dualsparse.Problem(
        V,
        target=1.0,
        alpha=1e-4,
        beta=0,
        operator=operator(V, k, wind, reaction),
        control_on=cells_where(V, lambda x: x[0] <= edge + 1e-9),
        observe_on=cells_where(V, lambda x: x[0] >= 1 - edge - 1e-9),
    )
    solution = dualsparse.solve(problem, method)
    best = dualsparse.solve(problem, "newton", 1e-11, petsc_options=PATHS["factorization"])
    error, size = distance(V, solution.control, best.control), distance(V, best.control)
    assert error <= solution.error_bound < 1e-3 * size


@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
@pytest.mark.parametrize(("method", "alpha"), [("sgs", 1e-5), ("auto", 1e-3), ("auto", 1e-8)])
def test_the_bound_is_of_the_size_of_tol(method, alpha, discretization):
    problem = dualsparse.gallery.waves(24, alpha=alpha, discretization=discretization)
    solution = dualsparse.solve(problem, method, 1e-6)
    assert solution.error_bound <= 30e-6 * distance(problem.V, solution.control)
