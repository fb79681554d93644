"""Options that are wrong, idle or unusual, and what the user is told."""

import warnings

from petsc4py import PETSc

import numpy as np
import pytest
from reference_cases import reference_problem, strong_flow

import dualsparse

pytestmark = pytest.mark.filterwarnings("error:the PETSc option")
GAMG = {"pc_type": "gamg"}


@pytest.fixture
def problem():
    with reference_problem("A", "lumped") as problem:
        yield problem


def solve(problem, options):
    return dualsparse.solve(problem, tol=1e-2, petsc_options=options)


@pytest.mark.parametrize("name", ["ksp_typ", "mg_levels_pc_typ", "coupled_ksp_typ", "ksp_type cg"])
def test_a_misspelt_option_is_named_once(problem, name):
    before = PETSc.Options().getAll()
    with pytest.warns(UserWarning, match=f"'{name}' had no effect.*misspelt") as caught:
        solve(problem, GAMG | {name: "cg"})
    assert [warning.filename for warning in caught] == [__file__]
    assert solve(problem, GAMG | {name: "cg"}).converged
    assert PETSc.Options().getAll() == before


def test_a_misspelt_option_leaves_the_fallback_on():
    with strong_flow() as problem, pytest.warns(UserWarning, match="'pc_typ'"):
        assert solve(problem, {"pc_typ": "gamg"}).converged


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu", "mg_levels_pc_type": "jacobi"},
        {"pc_type": "lu", "coupled_ksp_gmres_restart": 50},
        {"pc_type": "gamg", "mat_mumps_icntl_14": 50},
    ],
)
def test_an_option_of_another_solver_is_not_called_misspelt(options):
    with pytest.warns(UserWarning, match="this problem was solved") as caught:
        solve(reference_problem("A", "lumped", n=8), options)
    assert len(caught) == 1 and "misspelt" not in str(caught[0].message)


@pytest.mark.parallel
def test_options_that_are_read_sooner_or_later_give_no_warning(problem):
    options = GAMG | {"coupled_ksp_max_it": 500, "-ksp_rtol": 1e-9, "mg_levels_pc_sor_omega": 1.1}
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(problem.replace(beta=2 * problem.beta_max(petsc_options=options)), options)
        solve(problem, options)
    assert not caught


@pytest.mark.parametrize(
    "smoother",
    [
        {"mg_levels_pc_type": "jacobi"},
        {"mg_levels_pc_type": "bjacobi"},
        {"mg_fine_pc_type": "jacobi"},
        {"mg_levels_ksp_type": "chebyshev"},
    ],
)
def test_a_smoother_takes_as_many_iterations_as_in_petsc(smoother):
    with reference_problem("A", "lumped", alpha=1e-7) as problem:
        assert solve(problem, GAMG | smoother).converged
        ours = problem._handle.workspace._solvers.state
        A = problem._handle.model.system.operators.A.matrix.petsc.copy()
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        x, b = A.createVecs()
        b.set(1.0)
        ours.solve(b.array_r.copy(), accuracy=1e-8)

    database = PETSc.Options("plain_")
    options = GAMG | smoother | {"pc_gamg_coarse_eq_limit": 200, "ksp_rtol": 1e-8}
    for name, value in options.items():
        database[name] = value
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix("plain_")
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.solve(b, x)
    for name in options:
        del database[name]
    assert abs(ours.iterations - ksp.getIterationNumber()) <= 1
    for item in (ksp, A, x, b):
        item.destroy()


def test_a_smoother_s_factors_follow_the_shift_at_small_alpha():
    with reference_problem("A", "lumped", n=96, alpha=1e-8, bounds=None) as problem:
        found = dualsparse.solve(problem, petsc_options=GAMG | {"mg_levels_pc_type": "bjacobi"})
        expected = dualsparse.solve(problem, petsc_options=GAMG)
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
@pytest.mark.parallel
def test_a_lack_of_memory_is_named():
    options = {"pc_type": "lu", "mat_mumps_icntl_23": 1}
    with pytest.raises(dualsparse.ConvergenceError, match=r"out of memory.*icntl_23") as caught:
        solve(reference_problem("A", "lumped", n=96), options)
    assert "elliptic" not in str(caught.value) and '"lu"' not in str(caught.value)


@pytest.mark.parametrize("prefix", ["", "coupled_"])
@pytest.mark.parallel
def test_error_if_not_converged_gives_our_error(problem, prefix):
    options = {f"{prefix}ksp_error_if_not_converged": True, f"{prefix}ksp_max_it": 1}
    with pytest.raises(dualsparse.ConvergenceError, match=f"DIVERGED.*{prefix}ksp_max_it"):
        solve(problem, GAMG | options)


@pytest.mark.parallel
def test_a_method_that_petsc_cannot_run_gives_our_error(problem):
    with pytest.raises(dualsparse.ConvergenceError, match=r"(?s)PETSc reports.*coupled_ksp_type"):
        solve(problem, GAMG | {"coupled_ksp_type": "bicg"})  # it needs the transpose


def test_an_array_is_a_value_like_any_other(problem):
    def solvers(value):
        solve(problem, GAMG | {"pc_gamg_threshold": value})
        return problem._handle.workspace._solvers

    thresholds = np.array([0.01, 0.02])
    first = solvers(thresholds)
    assert solvers(thresholds.copy()) is solvers("0.01,0.02") is first
    thresholds[0] = 0.03
    assert solvers(thresholds) is not first
