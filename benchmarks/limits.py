"""The price of a ceiling on candidates: over more and uneven time steps, and for more of them."""

from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import COMM, QUICK, best_of, heading, on_ranks, row, serve

import dualsparse

END = 1200.0  # seconds
SCHEDULES = {
    "20 equal": np.linspace(0, END, 21),
    "20 uneven": np.r_[0, np.geomspace(15, END, 20)],
    "200 equal": np.linspace(0, END, 41 if QUICK else 201),
    "200 uneven": END * np.linspace(0, 1, 41 if QUICK else 201) ** 1.5,
}
WELLS = (10, 30) if QUICK else (100, 300, 1000)


def warm_up(V: fem.FunctionSpace, times: np.ndarray) -> int:
    """Twelve pads bring the top of an aluminium plate to 423 K, and nothing may pass 423.5 K."""

    def face(inside: Any) -> ufl.Measure:
        tags = mesh.meshtags(V.mesh, 2, mesh.locate_entities_boundary(V.mesh, 2, inside), 1)
        return ufl.Measure("ds", V.mesh, subdomain_data=tags)(1)

    def pad(i: int, j: int) -> ufl.Measure:
        centre = 0.04 + 0.08 * np.array([[i], [j]])
        return face(lambda x: (x[2] < 1e-9) & (abs(x[:2] - centre).max(axis=0) < 0.027))

    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with dualsparse.TransientProblem(
        V,
        times=times,
        operator=160 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 25 * y * v * ufl.ds,
        source=25 * 295 * v * ufl.ds,
        bcs=[],
        capacity=2.43e6,
        initial=295.0,
        control_on=dualsparse.Candidates({f"{i}{j}": pad(i, j) for i, j in np.ndindex(4, 3)}),
        observe_on=face(lambda x: x[2] > 0.0119),
        target=[295 + 128 * min(t / 420, 1) for t in times[1:]],
        bounds=(0, 2e5),
        state_bounds=(None, 423.5),
        alpha=0,
        beta=0,
    ) as problem:
        return dualsparse.solve(problem).iterations


def wells(V: fem.FunctionSpace, count: int) -> int:
    points = np.random.default_rng(0).uniform(0.05, 0.95, (count, 2))
    places = dualsparse.Candidates({str(i): tuple(x) for i, x in enumerate(points)})
    data = {"target": 1.0, "alpha": 0, "beta": 1e-4, "bounds": (0, 10), "state_bounds": (None, 1.0)}
    with dualsparse.Problem(V, control_on=places, **data) as problem:
        return dualsparse.solve(problem).iterations


def measure(kind: str) -> dict[str, dict[str, float]]:
    if kind == "steps":
        plate = mesh.create_box(COMM, [[0, 0, 0], [0.32, 0.24, 0.012]], [24, 18, 2])
        V = fem.functionspace(plate, ("Lagrange", 1))
        tasks = {name: partial(warm_up, V, times) for name, times in SCHEDULES.items()}
    else:
        V = fem.functionspace(mesh.create_unit_square(COMM, 64, 64), ("Lagrange", 1))
        tasks = {f"{count:,}": partial(wells, V, count) for count in WELLS}
    next(iter(tasks.values()))()  # compiles the forms
    return best_of(tasks, dict.fromkeys(tasks, 1 if QUICK else 2))


def main() -> None:
    for kind, title in (("steps", "Twelve pads"), ("wells", "Point wells")):
        runs = on_ranks(1, __file__, kind)
        first = next(iter(runs.values()))
        heading(f"{title} under a ceiling", kind, "seconds", "ratio", "iterations", "MB more")
        for name, run in runs.items():
            seconds, more = run["seconds"], run["peak"] - first["peak"]
            ratio = f"{seconds / first['seconds']:.1f}"
            row(name, f"{seconds:.2f}", ratio, run["iterations"], f"{more:.0f}")


if __name__ == "__main__":
    serve(measure, main)
