"""The best k candidates, beside open mixed-integer solvers on the same programs."""

from functools import partial
from importlib.util import find_spec
from typing import Any

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import COMM, QUICK, heading, on_ranks, row, serve, timed
from peers.mixed_integer import by_highs, by_scip

import dualsparse

SECONDS = 1.0 if QUICK else 50.0  # for a peer, as for `choose` by default
CASES = [("pads", (3, 2), 2), ("wells", (6, 3), 5)]
if not QUICK:
    CASES = [("pads", (6, 4), k) for k in (3, 8, 12)] + [("pads", (8, 5), k) for k in (4, 6)]
    CASES += [("pads", (25, 20), 10), ("wells", (12, 6), 5), ("wells", (20, 10), 6)]


def pads(grid: tuple[int, int]) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """Under a steel plate that is cooled unevenly. Its top should be 100 K warm."""
    sides = np.array([0.3, 0.2, 0.02])
    plate = mesh.create_box(COMM, [0 * sides, sides], [4 * grid[0], 4 * grid[1], 2])
    V = fem.functionspace(plate, ("Lagrange", 1))
    facets = mesh.locate_entities_boundary(plate, 2, lambda x: x[2] * (sides[2] - x[2]) < 1e-12)
    middles = mesh.compute_midpoints(plate, 2, facets)
    index, within = np.divmod(middles[:, :2] / sides[:2] * grid, 1)
    is_pad = (middles[:, 2] < 1e-9) & (np.abs(within - 0.5) < 0.25).all(axis=1)
    tags = np.select([is_pad, middles[:, 2] > sides[2] - 1e-9], [index @ [grid[1], 1] + 2, 1])
    ds = ufl.Measure("ds", plate, subdomain_data=mesh.meshtags(plate, 2, facets, np.int32(tags)))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
    cooling = (15 + 60 * x[0] + 25 * x[1]) * y * v * ufl.ds
    return V, {
        "operator": 40 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + cooling,
        "bcs": [],
        "control_on": dualsparse.Candidates({str(j): ds(j + 2) for j in range(np.prod(grid))}),
        "observe_on": ds(1),
        "target": 100.0,
        "beta": 0,
        "bounds": (0, 1e6 * max(np.prod(grid) / 40, 1)),
    }


def wells(rings: tuple[int, int]) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """Two rings of places round a pit, in which the head must fall by 1 with the least pumping."""
    V = fem.functionspace(mesh.create_unit_square(COMM, 80, 80), ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    angles = np.concatenate([np.linspace(0, 2 * np.pi, 2 * n, endpoint=False) for n in rings])
    radii = np.repeat([0.2, 0.25], 2 * np.array(rings))
    points = 0.5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]

    def ceiling(x: np.ndarray) -> np.ndarray:
        return np.where((abs(x[0] - 0.5) < 0.16) & (abs(x[1] - 0.5) < 0.11), -1.0, np.inf)

    return V, {
        "operator": (1 + 3 * x[0] * x[1]) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        "control_on": dualsparse.Candidates({str(j): tuple(at) for j, at in enumerate(points)}),
        "target": None,
        "beta": 1,
        "bounds": (-4, 0),
        "state_bounds": (None, ceiling),
    }


def measure(kind: str, shape: tuple[int, int], count: int) -> list[str]:
    V, data = {"pads": pads, "wells": wells}[kind](shape)
    build = partial(dualsparse.Problem, V, alpha=0, **data)
    with build() as problem:  # compiles the forms, and imports the small solvers
        dualsparse.choose(problem, 1 if kind == "pads" else len(problem.sizes))

    def ours() -> dualsparse.Choice:
        with build() as problem:
            return dualsparse.choose(problem, count)

    seconds, best = timed(ours)
    objective = best.solution.objective
    cells = [f"{count} of {len(problem.sizes)} {kind}", f"{objective:.6g}", f"{seconds:.2f}"]
    cells.append(f"{best.lower_bound / objective:.3f}")
    if kind == "pads" and not find_spec("pyscipopt"):
        return [*cells, "", "", ""]
    with build() as problem:
        peer = by_scip if kind == "pads" else by_highs
        theirs, found = timed(partial(peer, problem._handle.model, count, SECONDS))
    return [*cells, f"{theirs / seconds:.2f}", *(f"{x / objective:.3f}" for x in found)]


def main() -> None:
    ours = "objective", "seconds", "bound"
    peers = "peer's time", "its objective", "its bound"
    title = "Times over ours, and bounds over our objective; SCIP for pads, and HiGHS for wells"
    heading(title, "", *ours, *peers)
    for case in CASES:
        row(*on_ranks(1, __file__, *case))


if __name__ == "__main__":
    serve(measure, main)
