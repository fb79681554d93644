"""The price of an optimum, and of a path, on real parts, in forward solves of each."""

import math
import statistics
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh
from gmsh_parts import HELD_OUT, PARTS
from harness import COMM, QUICK, best_of, heading, on_ranks, row, serve

import dualsparse
from dualsparse._dolfinx import linear_problem

TOL = 1e-4
RESOLUTION = 0.2 if QUICK else 1.0
_CG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
_FOR_FLOW = {"ksp_type": "gmres", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}


def forward(name: str, V: fem.FunctionSpace, data: dict[str, Any]) -> int:
    bcs = data.get("bcs")
    if bcs is None:
        facets = mesh.exterior_facet_indices(V.mesh.topology)
        dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
        bcs = [fem.dirichletbc(0.0, dofs, V)]
    problem = linear_problem(
        data["operator"],
        ufl.TestFunction(V) * ufl.dx,
        bcs=bcs,
        prefix="forward_",
        petsc_options=_CG | (_FOR_FLOW if name in ("leak", "river") else {}),
    )
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    return problem.solver.getIterationNumber()


def optimum(
    V: fem.FunctionSpace, data: dict[str, Any], method: str = "auto", **changes: Any
) -> int:
    with dualsparse.Problem(V, **{"discretization": "lumped"} | data | changes) as problem:
        return dualsparse.solve(problem, method, TOL).iterations


def path(V: fem.FunctionSpace, data: dict[str, Any]) -> int:
    with dualsparse.Problem(V, discretization="lumped", **data) as problem:
        betas = np.geomspace(0.9 * problem.beta_max(), data["beta"], 20)
        return sum(solution.iterations for solution in dualsparse.path(problem, betas, tol=TOL))


def tasks(name: str, resolution: float) -> dict[str, Callable[[], int]]:
    V, data = (PARTS | HELD_OUT)[name].data(resolution, COMM)
    return {
        "forward": partial(forward, name, V, data),
        "lumped": partial(optimum, V, data),
        "dual": partial(optimum, V, data, discretization="dual"),
        "nodal": partial(optimum, V, data, discretization="nodal"),
        "alpha = 0": partial(optimum, V, data, alpha=0),
        "newton": partial(optimum, V, data, "newton"),
        "path": partial(path, V, data),
    }


def measure(name: str, resolution: float, rounds: dict[str, int]) -> dict[str, dict[str, float]]:
    for task in ("forward", "lumped", "dual"):
        tasks(name, 0.2)[task]()  # compiles the forms
    found = tasks(name, resolution)
    return best_of({task: found[task] for task in rounds}, rounds)


def geometric_mean(values: list[float]) -> str:
    return f"{math.exp(statistics.fmean(map(math.log, values))):.1f}"


def table(title: str, names: Iterable[str], others: tuple[str, ...]) -> None:
    rounds = {"forward": 4, "lumped": 3, "path": 2} | dict.fromkeys(others, 1)
    heading(title, "part", "forward solve", "one optimum", "path of 20", *others, "memory")
    costs: dict[str, list[float]] = {"lumped": [], "path": []}
    for name in names:
        run = on_ranks(1, __file__, name, RESOLUTION, rounds)
        unit, ours = run["forward"], run["lumped"]
        for task, column in costs.items():
            column.append(run[task]["seconds"] / unit["seconds"])
        row(
            name,
            f"{unit['seconds']:.2f} s",
            *(f"{costs[task][-1]:.1f} ({run[task]['iterations']})" for task in costs),
            *(f"{run[task]['seconds'] / ours['seconds']:.1f}" for task in others),
            f"{max(run[task]['peak'] for task in costs) / unit['peak']:.2f}",
        )
    row("geometric mean", "", *map(geometric_mean, costs.values()), *[""] * (len(others) + 1))


def main() -> None:
    title = "Time in forward solves (iterations); then time over that of `lumped`; then memory"
    table(title, PARTS, ("dual", "nodal", "alpha = 0", "newton"))
    table("The parts on which nothing is tuned", HELD_OUT, ())


if __name__ == "__main__":
    serve(measure, main)
