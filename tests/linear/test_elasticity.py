"""The work that the default solver spends on a thin elastic plate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from general_cases import arguments, block, elasticity, held, plane

import dualsparse
from dualsparse._linear.primary import PrimarySolver

pytestmark = pytest.mark.parallel
MULTIGRID = {"pc_type": "mg"}


def plate(cells, degree=2, **changes):
    V = fem.functionspace(
        block((0.3, 0.3, 0.02), (cells, cells, 1 + cells // 16)), ("P", degree, (3,))
    )
    y, v, x = arguments(V)
    places = {f"a{k}": (0.3 - 0.05 * k, 0.1 * k, 0) for k in range(3)}
    data = {
        "operator": elasticity(y, v) * ufl.dx,
        "bcs": [held(V, plane(0, 0))],
        "control_on": dualsparse.Candidates(places),
        "control_via": v[2],
        "observe_via": y[2],
        "target": 1e-5 * x[0] * x[1],
    }
    return dualsparse.Problem(V, alpha=0, beta=0, **data | changes)


@pytest.fixture
def iterations(monkeypatch):
    """Those of each solve by multigrid."""
    counts, iterate = [], PrimarySolver.iterate

    def counted(self, *arguments):
        x = iterate(self, *arguments)
        counts.append(self.iterations)
        return x

    monkeypatch.setattr(PrimarySolver, "iterate", counted)
    return counts


def test_multigrid_takes_no_more_iterations_on_a_finer_mesh(iterations):
    most = []
    for cells in 8, 16:
        iterations.clear()
        dualsparse.evaluate(plate(cells), 1.0, petsc_options=MULTIGRID)
        most.append(max(iterations))
    assert most[1] <= min(most[0], 40)


def test_load_cases_share_the_states_of_their_candidates(iterations):
    counts, objectives = [], []
    for weights in [1.0], [0.2, 0.3, 0.5]:
        iterations.clear()
        places = {f"a{k}": (0.3 - 0.01 * k, 0.015 * k, 0) for k in range(20)}
        case = plate(3, control_on=dualsparse.Candidates(places))
        cases = dualsparse.LoadCases([case] * len(weights), weights)
        objectives.append(dualsparse.choose(cases, 2, petsc_options=MULTIGRID).solution.objective)
        counts.append(len(iterations))
    assert counts[1] < 3 * counts[0] - len(places)
    np.testing.assert_allclose(objectives[1], objectives[0], rtol=1e-6)
