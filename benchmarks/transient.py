"""The price of an optimal schedule, in forward simulations, and its memory."""

from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401  (before DOLFINx)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from harness import COMM, QUICK, best_of, heading, inner_iterations, mesh_name, on_ranks, row, serve

import dualsparse

SIZES = [(6, 4), (6, 16)] if QUICK else [(32, 50), (32, 200), (64, 40)]


def moving_bump(n: int, count: int) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """A bump that swells, moves across the unit cube and fades."""
    V = fem.functionspace(mesh.create_unit_cube(COMM, n, n, n), ("Lagrange", 1))
    V.mesh.topology.create_connectivity(2, 3)
    times, x, template = np.linspace(0, 1, count + 1), V.tabulate_dof_coordinates(), fem.Function(V)
    targets = [template.copy() for _ in times[1:]]
    for t, target in zip(times[1:], targets, strict=True):
        squares = ((x - [0.3 + 0.4 * t, 0.5, 0.5]) ** 2).sum(axis=1)
        target.x.array[:] = np.sin(np.pi * t) * np.exp(-squares / 0.2**2)
    return V, {"times": times, "target": targets, "alpha": 1e-5, "beta": 1e-3, "bounds": (-40, 40)}


def simulate(V: fem.FunctionSpace, data: dict[str, Any]) -> int:
    """Implicit Euler with the targets for a source, on one solver that starts from the last state.

    The loads are products with the lumped mass, which is far cheaper than assembling each.
    """
    y, v, step = ufl.TrialFunction(V), ufl.TestFunction(V), np.diff(data["times"])[0]
    dofs = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(V.mesh.topology))
    form = fem.form(ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx)
    A = petsc.assemble_matrix(form, [fem.dirichletbc(0.0, dofs, V)])
    A.assemble()
    lumped = petsc.assemble_vector(fem.form(v * ufl.dx))
    lumped.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    lumped.array[dofs[dofs < lumped.local_size]] = 0
    state, load = A.createVecs()
    load.array[:] = lumped.array_r / step
    A.setDiagonal(load, PETSc.InsertMode.ADD)
    ksp, iterations = PETSc.KSP().create(V.mesh.comm), 0
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.pc.setType("gamg")
    ksp.setTolerances(rtol=1e-8)
    ksp.setInitialGuessNonzero(True)
    for source in data["target"]:
        load.array[:] = lumped.array_r * (state.array_r / step + source.x.array[: load.local_size])
        ksp.solve(load, state)
        assert ksp.getConvergedReason() > 0
        iterations += ksp.getIterationNumber()
    for item in (ksp, A, lumped, state, load):
        item.destroy()
    return iterations


def optimum(V: fem.FunctionSpace, data: dict[str, Any], sparsity: str) -> int:
    with dualsparse.TransientProblem(V, sparsity=sparsity, **data) as problem:
        return inner_iterations(dualsparse.solve(problem, tol=1e-4))


def measure(n: int, count: int, rounds: dict[str, int]) -> dict[str, dict[str, float]]:
    for size in ((4, 2), (n, count)):  # the first compiles the forms
        V, data = moving_bump(*size)
        tasks = {"forward": partial(simulate, V, data)}
        tasks |= {name: partial(optimum, V, data, name) for name in ("shared", "pointwise")}
        found = best_of({name: tasks[name] for name in rounds}, rounds)
    return found


def main() -> None:
    columns = "forward simulation", "shared", "pointwise", "bytes for each node and step"
    heading("Time in forward simulations (linear iterations)", "mesh", "steps", *columns)
    for n, count in SIZES:
        rounds = {"shared": 1, "forward": 2 if n <= 32 else 1}
        rounds |= {"pointwise": 1} if (n, count) == SIZES[0] else {}
        run = on_ranks(1, __file__, n, count, rounds)
        unit, shared = run["forward"]["seconds"], run["shared"]
        costs = (
            f"{run[name]['seconds'] / unit:.1f} ({run[name]['iterations']})" if name in run else ""
            for name in ("shared", "pointwise")
        )
        memory = (shared["peak"] - shared["before"]) * 2**20 / ((n + 1) ** 3 * count)
        row(mesh_name(n, 3), count, f"{unit:.1f} s", *costs, f"{memory:.0f}")


if __name__ == "__main__":
    serve(measure, main)
