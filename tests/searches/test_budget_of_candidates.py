"""A budget of k candidates, against trying every set."""

from itertools import combinations

import numpy as np
import pytest
import skfem
import ufl
from independent_qp import laplace, mass, unstructured
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import spsolve

import dualsparse

POINTS = [(a, b) for a in (0.15, 0.4, 0.65, 0.9) for b in (0.25, 0.75)]


@pytest.fixture(scope="module")
def strip():
    """A plate that loses far more heat at one end, where a watt therefore does least."""
    V, basis = unstructured("triangle", 10, 0)
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    operator = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (1 + 12 * x[0] ** 2) * y * v) * ufl.dx
    heaters = dualsparse.Candidates({str(point): point for point in POINTS})
    loss = skfem.BilinearForm(lambda y, v, w: (1 + 12 * w.x[0] ** 2) * y * v).assemble(basis)
    loads = basis.probes(np.array(POINTS).T).T.toarray()
    states = spsolve((laplace.assemble(basis) + loss).tocsc(), loads)
    root = np.linalg.cholesky(mass.assemble(basis).toarray()).T

    def least_error(count, total=None):
        sets, G, d = combinations(range(len(POINTS)), count), root @ states, root.sum(axis=1)
        if total:  # which binds, so a heavy row can stand for it
            G, d = np.vstack([G, np.full(len(POINTS), 1e4)]), np.r_[d, 1e4 * total]
        fits = (lsq_linear(G[:, s], d, (0, 4), "bvls") for s in sets)
        return np.sqrt(2 * min(fit.cost for fit in fits))

    with dualsparse.Problem(
        V, operator=operator, bcs=[], control_on=heaters, target=1.0, alpha=0, beta=0, bounds=(0, 4)
    ) as problem:
        yield problem, least_error


@pytest.mark.parametrize("count", [pytest.param(2, marks=pytest.mark.parallel), 3, 4])
def test_the_chosen_set_is_the_best(strip, count):
    problem, least_error = strip
    found = dualsparse.fit_budget(problem, pieces=count, refit=True, tol=1e-4)
    chosen = {actuator.name for actuator in found.solution.actuators()}
    assert len(chosen) == count
    assert {actuator.name for actuator in found.refitted.actuators()} == chosen
    assert found.refitted.tracking_error == pytest.approx(least_error(count), rel=1e-4)


def test_it_is_the_best_within_a_total(strip):
    found = dualsparse.fit_budget(strip[0], pieces=2, total=4.5, refit=True, tol=1e-4)
    for solution in (found.solution, found.refitted):
        assert len(solution.actuators()) <= 2
        assert sum(solution.levels.values()) <= 4.5
    assert found.refitted.tracking_error == pytest.approx(strip[1](2, 4.5), rel=1e-3)
