"""The paper's two algorithms, against a dense transcription and against their theorem."""

from functools import cache

import numpy as np
import pytest
from independent_qp import gathered, laplace, mass, optimum, scattered, unstructured
from reference_cases import PATHS, reference_problem, waves

import dualsparse

ALPHA, BETA, BOUND, GAMMA = 1e-5, 1e-3, 20.0, 4


class Dense:
    """The discrete dual problem, in the paper's notation."""

    def __init__(self):
        V, basis = unstructured("triangle", 10, 1)
        self.inner = inner = basis.mesh.interior_nodes()
        target = waves(basis.mesh.p)
        data = {"alpha": ALPHA, "beta": BETA, "bounds": (-BOUND, BOUND)}
        self.problem = dualsparse.Problem(V, target=scattered(V, target), **data)
        full = mass.assemble(basis).toarray()
        self.K, self.M = laplace.assemble(basis).toarray()[inner][:, inner], full[inner][:, inner]
        self.W, self.g = full.sum(axis=1)[inner], (full @ target)[inner]
        self.G = self.M + ALPHA * self.K @ np.linalg.solve(self.M, self.K)
        self.least = (
            target @ full @ target / 2 - optimum(basis, "dual", target=target, **data).objective
        )

    def best_p(self, s):
        pull = ALPHA * self.K @ np.linalg.solve(self.M, self.g)
        return np.linalg.solve(self.G, self.M @ s + pull)

    def iterates(self, count, sweeps):
        """One sweep is Algorithm 1. Many solve the (λ, p) block, as Algorithm 2 does."""
        M, W, t = self.M, self.W, 1.0
        old = ahead = np.zeros((2, W.size))
        for _ in range(count):
            p = self.best_p(ahead.sum(axis=0))
            for _ in range(sweeps):
                lam = np.clip(ahead[0] + M @ (p - ahead.sum(axis=0)) / W, -BETA, BETA)
                p = self.best_p(lam + ahead[1])
            v = M @ ahead[1] + W * (p - lam - ahead[1]) / GAMMA
            w = np.clip(GAMMA * v / W / ALPHA, -BOUND, BOUND)
            new = np.array([lam, np.linalg.solve(M, v - ALPHA * W * w / GAMMA)])
            yield new, p
            previous_t, t = t, (1 + np.sqrt(1 + 4 * t**2)) / 2
            old, ahead = new, new + (previous_t - 1) / t * (new - old)

    def functional(self, lam, p, mu):
        misfit, u = self.K @ p - self.g, p - lam - mu
        return (
            misfit @ np.linalg.solve(self.M, misfit) / 2
            + u @ self.M @ u / (2 * ALPHA)
            + BOUND * np.abs(self.M @ mu).sum()
        )

    def variables(self, solution):
        """λ, p and μ of a solution."""
        lam, p, m = (
            gathered(scattered_like(solution, name))[self.inner]
            for name in ("lam", "iterate_p", "M_mu")
        )
        return lam, p, np.linalg.solve(self.M, m)

    def as_printed(self, method, iterations, path="factorization"):
        return self.variables(
            dualsparse.solve(
                self.problem,
                method,
                tol=1e-14,
                max_iterations=iterations,
                restart=False,
                inexact=False,
                petsc_options=PATHS[path],
                raise_on_failure=False,
            )
        )


def scattered_like(solution, column):
    answer = solution._answer
    return answer.layout.nodes.function((vars(answer.fields) | vars(answer.controls))[column])


dense = cache(Dense)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("method", "sweeps"), [("sgs", 1), ("sncg", 600)])
def test_the_switches_give_the_printed_algorithm(method, sweeps, path):
    *_, ((lam, mu), _) = dense().iterates(12, sweeps)
    found_lam, _, found_mu = dense().as_printed(method, 12, path)
    assert np.abs(mu).max() > 1e-4
    assert np.allclose(found_lam, lam, rtol=0, atol=1e-10)
    assert np.allclose(found_mu, mu, rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", ["sgs", "sncg"])
def test_the_dual_functional_falls_within_four_tau_over_k_squared(method):
    d = dense()
    lam, _, mu = d.variables(dualsparse.solve(d.problem, "newton", 1e-11))
    S = np.diag(d.W) - d.M
    if method == "sgs":
        S += d.M @ np.linalg.solve(d.G, d.M)
    tau = (lam @ S @ lam + GAMMA * (d.M @ mu) @ (d.M @ mu / d.W)) / (2 * ALPHA)
    shares = [
        (d.functional(*d.as_printed(method, k)) - d.least) / (4 * tau / (k + 1) ** 2)
        for k in (1, 2, 3, 5, 8, 13, 21, 34)
    ]
    assert min(shares) > 0 and max(shares) <= 1
    assert max(shares) > 0.01  # the bound is not so loose that anything would pass


def test_restart_saves_iterations():
    problem = reference_problem("B")
    restarted, plain = (dualsparse.solve(problem, "sgs", restart=r) for r in (True, False))
    assert restarted.iterations < plain.iterations / 2


@pytest.mark.parametrize("path", PATHS)
def test_sncg_needs_a_third_of_the_iterations_where_no_bound_is_active(path):
    problem = reference_problem("F")
    sgs, sncg = (dualsparse.solve(problem, m, petsc_options=PATHS[path]) for m in ("sgs", "sncg"))
    assert sncg.iterations <= sgs.iterations / 3


def methods_used(problem):
    return list(dict.fromkeys(entry.method for entry in dualsparse.solve(problem).history))


def test_auto_stays_with_sgs_until_progress_is_poor():
    assert methods_used(reference_problem("A", alpha=1e-3)) == ["sgs"]
    assert methods_used(reference_problem("G")) == ["sgs", "newton"]
    assert methods_used(reference_problem("G", "nodal")) == ["sgs", "newton"]
    assert methods_used(reference_problem("A", "lumped")) == ["newton"]
