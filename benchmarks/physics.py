"""The head and the mirror of the demos on Gmsh's tetrahedra, in forward solves of their own PDE."""

import sys
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (before DOLFINx)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from harness import COMM, QUICK, best_of, heading, on_ranks, row, serve
from meshing import meshed

import dualsparse

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import electrodes
import mirror

TOL = 1e-4
# The cells' widths in m: to compile the forms, for about 10⁵ unknowns, and for ten times as many.
WIDTHS = {"head": (0.012, 0.0029, 0.00128), "mirror": (0.04, 0.0095, 0.0041)}
FORWARD = {
    "GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}
# As quick as GAMG's default smoother on the head, where that breaks down on the finest mesh.
SWEEPS = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
AT_BOTH_SIZES = ("GAMG", "32 electrodes", "24 actuators, one shape")


def head_shape(occ: Any) -> None:
    for radius in electrodes.RADII:
        occ.addSphere(0, 0, 0, radius)


def mirror_shape(occ: Any) -> None:
    disc = partial(occ.addCylinder, 0, 0, 0, 0, 0, mirror.THICKNESS)
    occ.cut([(3, disc(mirror.RADIUS))], [(3, disc(mirror.BORE))])


def null_space(V: fem.FunctionSpace) -> PETSc.NullSpace:
    """The constant of a scalar, or the rigid motions of a vector."""
    if not V.value_shape:
        return PETSc.NullSpace().create(constant=True, comm=COMM)
    x, axes = V.tabulate_dof_coordinates(), np.eye(3)
    shifts = [np.tile(axis, (len(x), 1)) for axis in axes]
    turns = [x @ (np.outer(a, b) - np.outer(b, a)) for a, b in combinations(axes, 2)]
    modes = np.linalg.qr(np.reshape(shifts + turns, (6, -1)).T)[0].T.copy()
    return PETSc.NullSpace().create(vectors=[PETSc.Vec().createWithArray(z) for z in modes])


def forward(V: fem.FunctionSpace, data: dict[str, Any], options: dict[str, Any]) -> int:
    """Assembly, set-up and one solve, for the mirror's weight or for a flux through the skin."""
    flux = (
        ufl.SpatialCoordinate(V.mesh)[0] * ufl.TestFunction(V) * ufl.ds if not V.value_shape else 0
    )
    A = petsc.assemble_matrix(fem.form(data["operator"]), data["bcs"])
    A.assemble()
    b, modes = petsc.assemble_vector(fem.form(data.get("source", flux))), null_space(V)
    petsc.set_bc(b, data["bcs"])
    if data["bcs"]:
        A.setNearNullSpace(modes)
        A.setOption(PETSc.Mat.Option.SPD, True)
    else:
        A.setNullSpace(modes)
        modes.remove(b)
    ksp, given, x = PETSc.KSP().create(COMM), PETSc.Options("forward_"), b.duplicate()
    ksp.setOptionsPrefix("forward_")
    for name, value in options.items():
        given[name] = value
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    iterations = ksp.getIterationNumber()
    for name in options:
        del given[name]
    for item in (ksp, A, b, x, modes):
        item.destroy()
    return iterations


def optimum(V: fem.FunctionSpace, data: dict[str, Any]) -> int:
    with dualsparse.Problem(V, **data) as problem:
        return dualsparse.solve(problem, tol=TOL).iterations


def best_actuators(V: fem.FunctionSpace, data: dict[str, Any]) -> int:
    with dualsparse.Problem(V, **data) as flat:
        cases = [flat.replace(target=shape) for shape in mirror.shapes(V.mesh).values()]
        best = dualsparse.choose(dualsparse.LoadCases(cases), mirror.ACTUATORS, tol=TOL)
    assert best.proved
    return best.solution.iterations


def tasks(name: str, width: float) -> tuple[int, dict[str, Callable[[], int]]]:
    if name == "head":
        V, data = electrodes.head(meshed(head_shape, width, COMM))
        found = {"GAMG": partial(forward, V, data, FORWARD["GAMG"] | SWEEPS)}
        found["32 electrodes"] = partial(optimum, V, data)
    else:
        V, data = mirror.mirror(meshed(mirror_shape, width, COMM))
        found = {solver: partial(forward, V, data, options) for solver, options in FORWARD.items()}
        bent = data | {"target": mirror.shapes(V.mesh)["astigmatism"]}
        back = mesh.locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[2], 0))
        ds = ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, back, 1))
        pressure = {"control_on": ds(1), "bounds": (-2e4, 2e4), "beta": 1e-18}
        found["24 actuators, one shape"] = partial(optimum, V, bent)
        found["a pressure on the back"] = partial(optimum, V, bent | pressure)
        found["the best 8 for three shapes"] = partial(best_actuators, V, data)
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs, found


def measure(name: str, size: int) -> tuple[int, dict[str, dict[str, float]]]:
    for task in tasks(name, WIDTHS[name][0])[1].values():
        task()
    unknowns, found = tasks(name, WIDTHS[name][size * (not QUICK)])
    if size > 1:  # MUMPS would take more than 10 GB, and the other designs half an hour
        found = {task: found[task] for task in found if task in AT_BOTH_SIZES}
    return unknowns, best_of(found, dict.fromkeys(found, 1 if size > 1 else 2))


def main() -> None:
    columns = "time", "in forward solves", "at ten times the size", "time", "memory"
    heading("The last two columns are the growth for each unknown", "", *columns)
    for name in WIDTHS:
        (few, small), (many, large) = (on_ranks(1, __file__, name, size) for size in (1, 2))
        row(f"**{name}**, {few:,} and {many:,} unknowns", *[""] * len(columns))
        units = [min(run[x]["seconds"] for x in FORWARD if x in run) for run in (small, large)]
        for task, first in small.items():
            cells = [task, f"{first['seconds']:.1f} s", f"{first['seconds'] / units[0]:.1f}"]
            if second := large.get(task):
                memories = [run["peak"] - run["before"] for run in (first, second)]
                cells.append(f"{second['seconds'] / units[1]:.1f}")
                cells.append(f"{second['seconds'] / first['seconds'] * few / many:.2f}")
                cells.append(f"{memories[1] / memories[0] * few / many:.2f}")
            row(*cells, *[""] * (1 + len(columns) - len(cells)))


if __name__ == "__main__":
    serve(measure, main)
