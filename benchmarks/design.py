"""The price of the design questions: a leak from noisy readings, alpha = 0, and a ceiling."""

import math
import statistics
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from gmsh_parts import PARTS
from harness import COMM, QUICK, best_of, heading, on_ranks, row, serve, timed, waves
from parts import RESOLUTION, TOL, forward, optimum

import dualsparse

MODELS = {"square": (316, 2), "cube": (46, 3)}  # cells a side, and the dimension
CEILING = 0.8  # everywhere, as a share of the highest state of the plain optimum
SEEDS = 2 if QUICK else 10
FINER = 1.3  # the mesh that makes the leak's readings, over the one that explains them
LEAK_PLACE, LEAK_RATE = (6, 4.5, 2), 1e-3 * (0.32 * math.pi) ** 1.5


def problem_data(name: str, resolution: float) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    if name in MODELS:
        cells, dimension = MODELS[name]
        return waves(round(resolution * cells), dimension)
    return PARTS[name].data(resolution, COMM)


def leak(resolution: float) -> dict[str, list[float]]:
    """Each seed pays for all: the set-up, the visibility and the search."""
    _, fine = problem_data("leak", FINER * resolution)
    sigma = fine["observe_on"].sigma
    exact = fine["target"] - sigma * np.sin(7 * np.arange(30))  # without the part's own noise
    V, data = problem_data("leak", resolution)
    data |= {"observe_on": fine["observe_on"], "discretization": "lumped"}

    def find(readings: np.ndarray) -> dualsparse.Actuator:
        with dualsparse.Problem(V, **data | {"target": readings}) as problem:
            return dualsparse.fit_noise(problem, tol=TOL).solution.actuators()[0]

    unit = best_of({"forward": partial(forward, "leak", V, data)}, {"forward": 3})["forward"]
    noises = (np.random.default_rng(seed).normal(0, sigma, 30) for seed in range(SEEDS))
    runs = [timed(partial(find, exact + noise)) for noise in noises]
    return {
        "distance (m)": [math.dist(piece.centroid, LEAK_PLACE) for _, piece in runs],
        "share of the rate": [piece.integral / LEAK_RATE for _, piece in runs],
        "time in forward solves": [seconds / unit["seconds"] for seconds, _ in runs],
    }


def variants(name: str, resolution: float) -> dict[str, dict[str, float]]:
    optimum(*problem_data(name, 0.2))  # compiles the forms
    V, data = problem_data(name, resolution)
    peaks = []

    def plain() -> int:
        with dualsparse.Problem(V, discretization="lumped", **data) as problem:
            solution = dualsparse.solve(problem, tol=TOL)
        peaks.append(COMM.allreduce(solution.state.x.array.max(), op=MPI.MAX))
        return solution.iterations

    tasks = {
        "plain": plain,
        "alpha = 0": partial(optimum, V, data, alpha=0),
        "ceiling": lambda: optimum(V, data, state_bounds=(None, CEILING * peaks[0])),
    }
    return best_of(tasks, {"plain": 2, "alpha = 0": 1, "ceiling": 1})


def measure(name: str | None, resolution: float) -> dict[str, Any]:
    return leak(resolution) if name is None else variants(name, resolution)


def main() -> None:
    title = f"The main piece that `fit_noise` finds on the leak, over {SEEDS} seeds of noise"
    heading(title, "", "least", "median", "most")
    for label, values in on_ranks(1, __file__, None, RESOLUTION).items():
        row(label, *(f"{pick(values):.2f}" for pick in (min, statistics.median, max)))

    others = "alpha = 0", "ceiling"
    heading("Time over that of the plain solve (iterations)", "problem", "plain solve", *others)
    for name in (*PARTS, *MODELS):
        run = on_ranks(1, __file__, name, RESOLUTION)
        unit = run["plain"]["seconds"]
        ratios = (f"{run[k]['seconds'] / unit:.1f} ({run[k]['iterations']})" for k in others)
        row(name, f"{unit:.2f} s ({run['plain']['iterations']})", *ratios)


if __name__ == "__main__":
    serve(measure, main)
