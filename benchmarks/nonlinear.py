"""Optima under nonlinear equations at 10⁵ nodes, in forward solves, and beside dolfinx-adjoint."""

import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import h5py  # noqa: F401  (before PETSc, whose HDF5 library it would bind to)

# isort: split
from mpi4py import MPI  # noqa: F401  (before DOLFINx)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from harness import COMM, QUICK, best_of, heading, on_ranks, row, serve
from peers.race import relative_error

import dualsparse
from dualsparse._api.any_problem import handle_of
from dualsparse._api.outcome import answer_of
from dualsparse._assembly.starts import start_from
from dualsparse._linear.multigrid import multigrid_defaults

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import furnace_plate

TOL = 1e-4
PEER_FACTOR = 10  # the peer is stopped at this multiple of our time
type Case = tuple[fem.FunctionSpace, dict[str, Any]]


def cubic(n: int, dim: int) -> Case:
    """−Δy + 30 y³ = u, with a control at every node."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(COMM, *[n] * dim), ("Lagrange", 1))
    V.mesh.topology.create_connectivity(dim - 1, dim)
    walls = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(V.mesh.topology))
    y, target, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target.interpolate(lambda x: 2 * x[0] * (4 * x[:dim] * (1 - x[:dim])).prod(axis=0))
    operator = (ufl.dot(ufl.grad(y), ufl.grad(v)) + 30 * y**3 * v) * ufl.dx(degree=2)
    data = {"alpha": 1e-5, "beta": 1e-3, "bounds": (-60, 60), "discretization": "lumped"}
    bcs = [fem.dirichletbc(0.0, walls, V)]
    return V, data | {"operator": operator, "unknown": y, "bcs": bcs, "target": target}


def water_table(n: int) -> Case:
    """The least pumping from twelve wells that keeps a pit dry in an unconfined aquifer."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [600, 400]], [3 * n, 2 * n])
    V = fem.functionspace(domain, ("Lagrange", 1))
    h, ceiling, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    h.x.array[:] = 20
    ceiling.interpolate(
        lambda x: np.where((abs(x[0] - 300) < 60) & (abs(x[1] - 200) < 40), 16, np.inf)
    )
    rivers = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 300), 300))
    wells = product((190.0, 250.0, 330.0, 410.0), (110.0, 145.0, 290.0))
    return V, {
        "operator": 1e-4 * h * ufl.dot(ufl.grad(h), ufl.grad(v)) * ufl.dx,
        "unknown": h,
        "bcs": [fem.dirichletbc(20.0, rivers, V)],
        "control_on": dualsparse.Candidates({f"W{k}": x for k, x in enumerate(wells)}),
        "bounds": (-0.004, 0),
        "state_bounds": (None, ceiling),
        "target": None,
        "alpha": 0,
        "beta": 1.0,
    }


# With a size to compile the forms, and one for 10⁵ nodes.
CASES: dict[str, tuple[Callable[[int], Case], int, int]] = {
    "cubic, square": (partial(cubic, dim=2), 40, 316),
    "cubic, cube": (partial(cubic, dim=3), 10, 46),
    "furnace plate": (furnace_plate.plate, 30, 102),
    "water table": (water_table, 20, 129),
}
_GAMG = multigrid_defaults(False, {"pc_type": "gamg"}) | {"ksp_type": "gmres", "snes_rtol": 1e-8}
_KEPT = _GAMG | {"pc_gamg_reuse_interpolation": True}
# The quickest that converges is the unit.
FORWARD = {
    "rough steps": _KEPT | {"ksp_rtol": 1e-2},
    "close steps": _KEPT | {"ksp_rtol": 1e-5},
    "right side": _KEPT | {"ksp_rtol": 1e-2, "ksp_pc_side": "right"},
    "whole steps": _KEPT | {"ksp_rtol": 1e-3, "snes_linesearch_type": "none", "snes_max_it": 12},
}


def forward(data: dict[str, Any], load: np.ndarray, name: str) -> int:
    """DOLFINx's `NonlinearProblem` for this load at the nodes, from the same first guess."""
    y = data["unknown"].copy()
    residual = ufl.replace(data["operator"], {data["unknown"]: y})
    prefix = name.replace(" ", "_")  # DOLFINx leaves its options in PETSc's database
    problem = petsc.NonlinearProblem(
        residual, y, bcs=data["bcs"], petsc_options=FORWARD[name], petsc_options_prefix=prefix
    )
    b = PETSc.Vec().createWithArray(load, comm=COMM)
    petsc.assign(y, problem.x)
    problem.solver.solve(b, problem.x)
    b.destroy()
    return problem.solver.getIterationNumber() * (problem.solver.getConvergedReason() > 0)


def optimum(V: fem.FunctionSpace, data: dict[str, Any], tol: float = TOL) -> dualsparse.Solution:
    with dualsparse.Problem(V, **data) as problem:
        return dualsparse.solve(problem, tol=tol)


def tasks(V: fem.FunctionSpace, data: dict[str, Any]) -> dict[str, Callable[[], int]]:
    at_optimum = ufl.replace(data["operator"], {data["unknown"]: optimum(V, data).state})
    load = fem.assemble_vector(fem.form(at_optimum)).array
    for condition in data["bcs"]:
        load[condition.dof_indices()[0]] = 0
    found = {name: partial(forward, data, load, name) for name in FORWARD}
    return found | {"ours": lambda: optimum(V, data).iterations}


def peer(
    V: fem.FunctionSpace, data: dict[str, Any], options: Any, cap: float
) -> tuple[float, float]:
    """Its error is that to which `tol` refers: of the control, or with α = 0 of the objective."""
    from peers import taped_nonlinear

    with dualsparse.Problem(V, **data) as problem:
        model, best = handle_of(problem).model, dualsparse.solve(problem, tol=TOL / 100)
        exact, W = start_from(answer_of(best), model).control, model.system.cost.M.W

        def error(u: np.ndarray, objective: float) -> float:
            return relative_error(u, exact, W) if data["alpha"] else objective / best.objective - 1

        return taped_nonlinear.run(model, data, options, error, TOL, cap)


def measure(name: str) -> dict[str, Any]:
    make, small, large = CASES[name]
    for task in tasks(*make(small)).values():
        task()
    V, data = make(small if QUICK else large)
    found = tasks(V, data)
    results = best_of(found, dict.fromkeys(found, 2))
    unit = min(
        (x for x in FORWARD if results[x]["iterations"]), key=lambda x: results[x]["seconds"]
    )
    figures = {
        "nodes": V.dofmap.index_map.size_global,
        "unit": results[unit],
        "ours": results["ours"],
    }
    if find_spec("dolfinx_adjoint") and "state_bounds" not in data:
        figures["peer"] = peer(
            V, data, FORWARD["right side"], PEER_FACTOR * results["ours"]["seconds"]
        )
    return figures


def main() -> None:
    columns = "nodes", "forward solve", "one optimum", "memory", "dolfinx-adjoint over ours"
    heading("Iterations, or the error of a peer that was stopped, are in brackets", "", *columns)
    for name in CASES:
        found = on_ranks(1, __file__, name)
        unit, ours, (seconds, error) = found["unit"], found["ours"], found.get("peer", (0, 0))
        ratio = f"{seconds / ours['seconds']:.1f}" if seconds else ""
        row(
            name,
            f"{found['nodes']:,}",
            f"{unit['seconds']:.1f} s ({unit['iterations']})",
            f"{ours['seconds'] / unit['seconds']:.1f} ({ours['iterations']})",
            f"{ours['peak'] / unit['peak']:.1f}",
            ratio if error <= TOL else f"> {ratio} ({error:.0e})",
        )


if __name__ == "__main__":
    serve(measure, main)
