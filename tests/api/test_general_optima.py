"""States that are not one scalar of degree 1, against tabulated optima."""

import general_cases
import numpy as np
import pytest
from general_cases import OPTIMA

import dualsparse

pytestmark = pytest.mark.parallel

PATHS = {"factorization": {"pc_type": "lu"}, "iterative": None}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", OPTIMA)
def test_optimum(name, path, iterative):
    objective, used = OPTIMA[name]
    with general_cases.problem(name) as problem:
        solution = dualsparse.solve(problem, tol=1e-7, petsc_options=PATHS[path])
        rough = dualsparse.solve(problem, tol=0.03, petsc_options=PATHS[path])
    assert solution.objective == pytest.approx(objective, rel=1e-6, abs=0)
    assert solution.gap <= 1e-6 * objective
    assert rough.objective - rough.gap <= objective * (1 + 1e-7)  # the table has eight digits
    Q = solution.sparse_control.function_space
    own = solution.sparse_control.x.array[: Q.dofmap.index_map.size_local]
    in_use = (
        len(solution.actuators())
        if solution.levels
        else Q.mesh.comm.allreduce(np.count_nonzero(own))
    )
    assert in_use == used
