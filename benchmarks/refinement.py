"""Outer and inner iterations on the multigrid path, as the mesh is refined."""

from typing import Any

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import QUICK, heading, inner_iterations, mesh_name, row, waves

import dualsparse

SIZES = (4, 6) if QUICK else (16, 32, 48)
METHODS = {"sgs": "dual", "auto": "dual", "newton": "lumped"}


def variants(V: fem.FunctionSpace, n: int) -> dict[str, dict[str, Any]]:
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusion = ufl.inner(ufl.grad(y), ufl.grad(v))
    cells = mesh.locate_entities(V.mesh, 3, lambda x: x[0] > 0.5 - 1e-9)
    half = ufl.Measure("dx", subdomain_data=mesh.meshtags(V.mesh, 3, cells, 1))(1)

    def flow(cells_a_side: int) -> ufl.Form:
        """A cell Péclet number, |wind| h / (2 diffusivity), of 1 on that mesh."""
        wind = fem.Constant(V.mesh, np.array([2, 1, 2]) / 3 * 32)
        diffusivity = fem.Constant(V.mesh, 16 / cells_a_side)
        return (diffusivity * diffusion + ufl.dot(wind, ufl.grad(y)) * v) * ufl.dx

    wall = {"alpha": 1e-3, "beta": 2e-3, "bounds": (-5, 5), "bcs": [], "control_on": ufl.ds}
    return {
        "whole domain": {},
        "control on x > ½": {"control_on": half},
        "control on the boundary": wall | {"operator": (diffusion + y * v) * ufl.dx},
        "observation on x > ½": {"observe_on": half},
        "flow, Péclet 1 on the coarsest mesh": {"operator": flow(SIZES[0])},
        "flow, Péclet 1 on each mesh": {"operator": flow(n)},
    }


def main() -> None:
    counts: dict[str, dict[str, list[str]]] = {}
    for n in SIZES:
        V, data = waves(n, 3)
        for name, changes in variants(V, n).items():
            for method, discretization in METHODS.items():
                with dualsparse.Problem(
                    V, **data | changes, discretization=discretization
                ) as problem:
                    solution = dualsparse.solve(problem, method, petsc_options={"pc_type": "mg"})
                found = f"{solution.iterations} ({inner_iterations(solution)})"
                counts.setdefault(name, {}).setdefault(method, []).append(found)
    title = f"Outer (inner) iterations at {', '.join(mesh_name(n, 3) for n in SIZES)}"
    heading(title, "problem", *(f"`{method}`, `{kind}`" for method, kind in METHODS.items()))
    for name, by_method in counts.items():
        row(name, *(", ".join(found) for found in by_method.values()))


if __name__ == "__main__":
    main()
