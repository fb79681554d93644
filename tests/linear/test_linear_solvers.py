"""The choice of linear solver, the user's say in it, and its failures."""

import io
from contextlib import redirect_stdout

from mpi4py import MPI
from petsc4py import PETSc

import pytest
import ufl
from dolfinx import fem, mesh
from reference_cases import OPTIMA, reference_problem, strong_flow

import dualsparse


def preconditioner(problem, **options):
    dualsparse.solve(problem, "sgs", 1e-2, **options)
    return problem._handle.workspace._solvers.state.name


@pytest.mark.parallel
def test_the_choice_is_automatic_and_can_be_overridden():
    small, large = reference_problem("A", n=16), reference_problem("C", n=20)
    assert (preconditioner(small), preconditioner(large)) == ("factorization", "multigrid")
    assert preconditioner(small, petsc_options={"pc_type": "gamg"}) == "gamg"
    assert preconditioner(small, petsc_options={"pc_type": "cholesky"}) == "cholesky"


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-2},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},
        {"ksp_type": "cg", "pc_type": "jacobi"},
        {"pc_type": "gamg", "mg_levels_ksp_type": "chebyshev", "coupled_ksp_type": "bcgs"},
    ],
)
@pytest.mark.parametrize("method", ["sgs", "newton"])
def test_other_solvers_give_the_same_answer(method, options):
    solution = dualsparse.solve(reference_problem("A"), method, 1e-8, petsc_options=options)
    assert solution.objective == pytest.approx(OPTIMA["A", "dual"][0], rel=1e-7)


@pytest.mark.parametrize(("method", "alpha"), [("sgs", 1e-5), ("newton", 1e-8)])
@pytest.mark.parallel
def test_shifted_levels_serve_as_well_as_galerkin_products(method, alpha):
    def work(**options):
        solution = dualsparse.solve(problem, method, petsc_options={"pc_type": "gamg"} | options)
        return sum(entry.linear_iterations for entry in solution.history)

    # With bounds, the number of Newton steps would vary more than the work in each.
    with reference_problem("A", "lumped", n=64, alpha=alpha, bounds=None) as problem:
        assert work() <= 1.25 * work(pc_gamg_reuse_interpolation=True)


@pytest.mark.parallel
def test_multigrid_copes_with_the_conditioning_of_a_very_fine_mesh():
    # A strip is as ill-conditioned as a square of the same h, which would have 9 million nodes.
    n = 3000
    strip = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 2 / n]], [n, 2])
    V = fem.functionspace(strip, ("Lagrange", 1))
    ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.5 - 1e-9)
    target = ufl.sin(6 * ufl.SpatialCoordinate(strip)[0])
    data = {"alpha": 1e-5, "beta": 1e-3, "bounds": (-30, 30), "discretization": "lumped"}
    with dualsparse.Problem(V, target=target, bcs=[fem.dirichletbc(0.0, ends, V)], **data) as p:
        found, expected = (
            dualsparse.solve(p, petsc_options={"pc_type": kind}) for kind in ("gamg", "lu")
        )
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_max_it": 2}, "for the state failed .DIVERGED"),
        ({"ksp_type": "preonly"}, "for the state failed .relative residual"),
        ({"coupled_ksp_max_it": 1}, "for the coupled system failed .DIVERGED"),
        ({"coupled_ksp_type": "preonly"}, "for the coupled system failed"),
    ],
)
@pytest.mark.parametrize("method", ["sgs", "newton"])
@pytest.mark.parallel
def test_a_failed_inner_solve_is_an_error(method, options, message):
    problem = reference_problem("A")
    options = {"pc_type": "gamg"} | options
    with pytest.raises(dualsparse.ConvergenceError, match=message):
        dualsparse.solve(problem, method, petsc_options=options, raise_on_failure=False)
    assert dualsparse.solve(problem, petsc_options={"pc_type": "gamg"}).converged


@pytest.mark.parallel
def test_the_options_database_is_read_and_left_as_it_was():
    database = PETSc.Options()
    given = {"dualsparse_pc_type": "gamg", "dualsparse_pc_gamg_repartition": None, "pc_type": "ilu"}
    for name, value in given.items():
        database[name] = value
    before = database.getAll()
    try:
        problem = reference_problem("A", n=16)
        assert preconditioner(problem) == "gamg"
        with pytest.warns(UserWarning, match="'pc_gamg_repartition' had no effect"):
            assert preconditioner(problem, petsc_options={"pc_type": "lu"}) == "lu"
        assert database.getAll() == before
    finally:
        for name in given:
            del database[name]


@pytest.mark.parallel
def test_a_factorization_takes_over_when_multigrid_fails_on_strong_flow(capsys):
    problem = strong_flow()
    assert preconditioner(problem, progress=True) == "factorization"
    assert ("multigrid failed" in capsys.readouterr().out) == (MPI.COMM_WORLD.rank == 0)
    with pytest.raises(dualsparse.ConvergenceError, match="stabilised"):
        dualsparse.solve(problem, petsc_options={"pc_type": "gamg"})


@pytest.mark.parallel
def test_a_failure_to_report_the_factorization_is_raised_on_every_rank():
    closed = io.StringIO()
    closed.close()
    with redirect_stdout(closed), pytest.raises(ValueError, match="closed file"):
        dualsparse.solve(strong_flow(), progress=True)
