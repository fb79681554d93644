"""The price of an optimal control in forward solves: time, memory and growth."""

from functools import partial

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import ufl
from dolfinx import fem, mesh
from harness import (
    QUICK,
    best_of,
    heading,
    mesh_name,
    on_ranks,
    row,
    serve,
    waves,
)

import dualsparse
from dualsparse._dolfinx import linear_problem

OURS = {"sgs": "dual", "newton": "lumped"}


def measure(n: int, dim: int, rounds: int) -> dict[str, dict[str, float]]:
    """For each solver, the best time and the peak of resident memory, on one mesh."""

    def forward(V: fem.FunctionSpace, data: dict) -> int:
        facets = mesh.exterior_facet_indices(V.mesh.topology)
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        problem = linear_problem(
            ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
            data["target"] * v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, facets), V)],
            prefix="forward_",
            petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
        )
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
        return problem.solver.getIterationNumber()

    def control(method: str, V: fem.FunctionSpace, data: dict) -> int:
        with dualsparse.Problem(V, discretization=OURS[method], **data) as problem:
            return dualsparse.solve(problem, method, tol=1e-6).iterations

    solvers = {"forward": forward} | {method: partial(control, method) for method in OURS}
    for solver in solvers.values():
        solver(*waves(8, dim))  # compiles the forms
    V, data = waves(n, dim)
    tasks = {name: partial(solver, V, data) for name, solver in solvers.items()}
    return best_of(tasks, dict.fromkeys(tasks, rounds))


def main() -> None:
    small, middle, large, small_2d, large_2d = (
        (8, 10, 12, 16, 32) if QUICK else (46, 64, 100, 316, 1000)
    )
    meshes = [(small, 3), (middle, 3), (large, 3), (small_2d, 2), (large_2d, 2)]
    runs = {(n, dim): on_ranks(1, __file__, n, dim, 3 if n**dim < 5e5 else 2) for n, dim in meshes}
    names = [f"`{method}`, `{discretization}`" for method, discretization in OURS.items()]

    heading("Time in forward solves (iterations)", "mesh", "forward solve", *names)
    for key, run in runs.items():
        unit = run["forward"]["seconds"]
        ours = (f"{run[m]['seconds'] / unit:.1f} ({run[m]['iterations']})" for m in OURS)
        row(mesh_name(*key), f"{unit:.2f} s", *ours)

    heading("Peak memory over the forward solve's", "mesh", "mesh alone", "forward solve", *names)
    for key in meshes[1:3]:
        run = runs[key]
        before, unit = run["forward"]["before"], run["forward"]["peak"]
        ours = (f"{run[m]['peak'] / unit:.2f}" for m in OURS)
        row(mesh_name(*key), f"{before:.0f} MB", f"{unit:.0f} MB", *ours)

    heading("Growth", "ratio", "forward solve", *names)
    for coarse, fine in (meshes[0], meshes[2]), (meshes[3], meshes[4]):
        nodes = ((fine[0] + 1) / (coarse[0] + 1)) ** fine[1]
        growth = (runs[fine][k]["seconds"] / runs[coarse][k]["seconds"] / nodes for k in runs[fine])
        row(
            f"time per node, {mesh_name(*fine)} over {mesh_name(*coarse)}",
            *(f"{g:.2f}" for g in growth),
        )


if __name__ == "__main__":
    serve(measure, main)
