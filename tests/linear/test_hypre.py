"""BoomerAMG as the PDE's preconditioner. Debian's PETSc has it: see `make check-debian`."""

from petsc4py import PETSc

import pytest
from reference_cases import OPTIMA, reference_problem

import dualsparse

pytestmark = [
    pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre"),
    pytest.mark.filterwarnings("error:the PETSc option"),
    pytest.mark.parallel,
]
HYPRE = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}


@pytest.mark.parametrize(
    ("case", "method"),
    [("A", "sgs"), ("C", "newton"), ("I", "newton"), ("I", "subspace"), ("J", "subspace")],
)
def test_it_finds_the_tabulated_optimum(case, method):
    with reference_problem(case) as problem:
        solution = dualsparse.solve(problem, method, 1e-8, petsc_options=HYPRE)
        assert problem._handle.workspace._solvers.state.name == "hypre"
    assert solution.history[-1].method == method
    assert solution.objective == pytest.approx(OPTIMA[case, "dual"][0], rel=1e-7)


def test_its_levels_follow_the_shift_at_small_alpha():
    """Levels that were left as they are for A would take many times the iterations."""

    def work(solution):
        return sum(entry.linear_iterations for entry in solution.history)

    with reference_problem("F", "lumped", n=64, alpha=1e-9) as problem:
        found = dualsparse.solve(problem, "newton", petsc_options=HYPRE)
        expected = dualsparse.solve(problem, "newton", petsc_options={"pc_type": "mg"})
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    assert work(found) <= 1.5 * work(expected)
