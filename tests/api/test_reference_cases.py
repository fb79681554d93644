"""Optima that an independent solver found."""

from functools import cache

import numpy as np
import pytest
from independent_qp import gathered
from reference_cases import BETA_MAX, OPTIMA, PATHS, distance, reference_problem

import dualsparse

shared_problem = cache(reference_problem)


def runs():
    for case, discretization in OPTIMA:
        methods = ["newton", "auto"] + ["subspace"] * (case in "ADEIJ")
        if case != "H":  # its multipliers are not unique, which first-order methods suffer from
            methods += ["sgs", "sncg"] if discretization == "dual" and case != "G" else ["sgs"]
        for path in PATHS:
            for method in methods:
                # Three ranks sharing cores make factorizations slow, so they get a selection.
                selected = discretization == "dual" and case in "ABCDEF" and method == "sgs"
                selected |= method == "newton" and case in "IJ"
                selected |= method == "sncg" and case == "F"
                marks = [pytest.mark.parallel] if path == "multigrid" or selected else []
                yield pytest.param(case, discretization, method, path, marks=marks)


@pytest.mark.parametrize(("case", "discretization", "method", "path"), list(runs()))
def test_objective(case, discretization, method, path):
    problem = shared_problem(case, discretization)
    solution = dualsparse.solve(problem, method, tol=1e-8, petsc_options=PATHS[path])
    assert solution.objective == pytest.approx(OPTIMA[case, discretization][0], rel=1e-7)
    if method == "auto":
        assert solution.iterations < 500


@pytest.mark.parametrize("case", "ABCDEFGH")
def test_norm_and_zero_share(case):
    problem = shared_problem(case, "dual")
    solution = dualsparse.solve(problem, tol=1e-8)
    _, norm, zero_share = OPTIMA[case, "dual"]
    assert distance(problem.V, solution.control) == pytest.approx(norm, rel=1e-4)
    p = gathered(solution.adjoint)
    assert np.mean(np.abs(p[p != 0]) <= problem.beta) == pytest.approx(zero_share, abs=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(("case", "discretization"), OPTIMA)
def test_beta_max(case, discretization):
    assert shared_problem(case, discretization).beta_max() == pytest.approx(
        BETA_MAX[case], rel=1e-6
    )
