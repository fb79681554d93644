"""Seeded combinations of spaces, controls, observations and series, against another solver."""

import pytest
from random_physics import Physics

import dualsparse

pytestmark = pytest.mark.parallel


# In the last, little of the state is observed, and the subspace method soon spans all of that.
@pytest.mark.parametrize("seed", [*range(12), 117])
def test_against_scikit_fem_and_clarabel(seed, request):
    physics = Physics.drawn(seed)
    if seed % 2:
        request.getfixturevalue("iterative")
    if seed % 3 == 0:
        request.getfixturevalue("many_controls")
    best = physics.optimum()
    with physics.problem() as problem:
        solution, rough = (dualsparse.solve(problem, tol=tol) for tol in (1e-7, 0.05))
    assert solution.objective == pytest.approx(best, rel=1e-6, abs=0)
    assert solution.gap <= 1e-6 * best
    assert rough.objective - rough.gap <= best * (1 + 1e-8)
