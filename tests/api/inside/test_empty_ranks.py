"""Looking inside on a mesh of two cells, which leaves a third rank empty."""

import numpy as np
import pytest
from reference_cases import arguments, unit_space

from dualsparse import LoadCases, Problem, solve
from dualsparse._dolfinx import cell_partitioner


@pytest.mark.three_ranks
def test_each_feature_with_an_empty_rank(shared_path):
    """With −Δy + y = u and a constant target, all is constant: u = y and p = 1 − y − ν."""

    def problem(n):
        V = unit_space(n, partitioner=cell_partitioner())
        data = {"target": 1.0, "alpha": 0.5, "beta": 0.25, "state_bounds": (None, 0.4), "bcs": []}
        first = Problem(V, operator=arguments("E", V)["operator"], **data)
        return first.replace(operator=arguments("J", V)["operator"])

    start = 0.1
    for n in (1, 3, 1):
        start = solve(LoadCases({"only": problem(n)}), tol=1e-9, start=start, trace=True)
        step = start["only"]
        assert step.rms_error == pytest.approx(0.6)
        for found, expected in zip(step.multipliers.values(), (0.25, 0, 0.15), strict=True):
            assert np.allclose(found.x.array, expected)
    start.table(shared_path / "list.csv")
    last = (shared_path / "list.csv").read_text().split(",")[-1]
    assert float(last) == pytest.approx(0.4)
