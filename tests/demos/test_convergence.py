"""Orders of convergence to a known optimum, and the demo that shows them."""

from functools import cache

import launch
import numpy as np
import pytest
from matplotlib.image import imread

from dualsparse import gallery, solve

DISCRETIZATIONS = ["dual", "nodal", "lumped"]
SIZES = {2: (16, 32, 64), 3: (8, 16)}


@cache
def errors(n, dim, **arguments):
    """Those of `control` and of `control_expression`."""
    exact = gallery.manufactured(n, dim, **arguments)
    with exact.problem as problem:
        solution = solve(problem)
    return exact.control_error(solution.control), exact.control_error(solution.control_expression)


def lowest_orders(dim, discretization):
    table = [errors(n, dim, discretization=discretization) for n in SIZES[dim]]
    return -np.diff(np.log2(table), axis=0).max(axis=0)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("discretization", DISCRETIZATIONS)
def test_control_converges_at_first_order_or_better(dim, discretization):
    assert lowest_orders(dim, discretization)[0] >= 1


@pytest.mark.parametrize("discretization", DISCRETIZATIONS)
def test_control_expression_converges_at_second_order(discretization):
    assert lowest_orders(2, discretization)[1] >= 1.8


def test_error_grows_more_slowly_than_the_bound_as_alpha_falls():
    h, alphas = 1 / 16, 10.0 ** -np.arange(1, 6)
    measured = np.array([errors(16, 2, alpha=alpha, beta=1e-3)[0] for alpha in alphas])
    assert (np.diff(measured / (h / alphas + h**2 / alphas**1.5)) < 0).all()


def test_demo_prints_five_tables_and_draws_them(tmp_path):
    output = launch.run(1, "demos/convergence.py", "--size", 32, "--output", tmp_path)
    tables = [
        {row[0]: row[1:] for row in (line.strip("| ").split(" | ") for line in text.splitlines())}
        for text in output.split("\n\n")
        if text.startswith("|")
    ]
    square, cube, by_alpha, gaps, iterations = tables

    for table, n, dim in ((square, 32, 2), (cube, 8, 3)):
        expected = np.transpose([errors(n, dim, discretization=name) for name in DISCRETIZATIONS])
        assert np.array(table[str(n)], float) == pytest.approx(expected.ravel(), rel=6e-3)
    assert float(by_alpha["1e-03"][0]) == pytest.approx(errors(16, 2)[0], rel=6e-3)
    assert np.array(gaps["order"], float) == pytest.approx([2, 2, 1, 1], abs=0.2)
    assert (np.array(iterations["32"], int) <= 2 * np.array(iterations["16"], int)).all()
    assert imread(tmp_path / "convergence.png").std() > 0.05
