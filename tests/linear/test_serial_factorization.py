"""A PETSc with neither MUMPS nor SuperLU_DIST, whose own factorizations are serial."""

from mpi4py import MPI

import pytest
from reference_cases import OPTIMA, reference_problem, strong_flow
from series_cases import SERIES_OPTIMA, series_problem

from dualsparse import InputError, solve
from dualsparse._linear import factorization, primary, solvers

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:the PETSc option")]


@pytest.fixture(autouse=True)
def _no_packages(monkeypatch, _prefer_multigrid_in_parallel):
    for module in (primary, factorization):
        monkeypatch.setattr(module, "factorization_package", dict)
    monkeypatch.setattr(solvers, "_FACTORIZATION_IS_FASTER", {2: 10**4})


def solver_of(problem):
    return problem._handle.workspace._solvers.state


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}, {"pc_type": "cholesky"}])
@pytest.mark.parametrize("discretization", ["dual", "lumped"])
def test_the_optimum_is_found(discretization, options):
    problem = reference_problem("A", discretization)
    solution = solve(problem, "newton", 1e-8, petsc_options=options)
    assert solution.objective == pytest.approx(OPTIMA["A", discretization][0], rel=1e-7)
    # Left to itself, PETSc would find the packages that this build does have.
    pc = solver_of(problem)._primary.ksp.pc
    if MPI.COMM_WORLD.size > 1:
        assert pc.getType() == "redundant"
    else:
        assert pc.getFactorSolverType() == "petsc"


def test_time_steps_are_factorized_together():
    solution = solve(series_problem("Q"), tol=1e-8, petsc_options={"pc_type": "lu"})
    assert solution.objective == pytest.approx(SERIES_OPTIMA["Q"][0], rel=1e-6)


@pytest.mark.three_ranks
def test_ranks_may_be_empty():
    spread, alone = (
        solve(reference_problem("A", n=2, comm=comm, beta=0.0), "newton").objective
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert spread == pytest.approx(alone)


def test_it_takes_over_from_multigrid():
    problem = strong_flow()
    assert solve(problem, "sgs", 1e-2).converged
    assert solver_of(problem).name == "factorization"


def test_a_package_that_is_asked_for_is_not_replaced():
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "absent"}
    with pytest.raises(InputError, match=r"(?s)check petsc_options.*absent"):
        solve(reference_problem("A", n=8), petsc_options=options)
