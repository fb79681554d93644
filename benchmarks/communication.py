"""Reductions, halo exchanges and bytes in an iteration, and memory, by the number of ranks."""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before PETSc)
from petsc4py import PETSc

import numpy as np
from harness import (
    COMM,
    QUICK,
    heading,
    inner_iterations,
    megabytes,
    mesh_name,
    mpi_program,
    on_ranks,
    reset_peak_memory,
    row,
    serve,
    waves,
)

import dualsparse


def measure(n: int) -> dict[str, list[float]]:
    reductions = ctypes.c_long.in_dll(ctypes.CDLL(None), "reductions")
    PETSc.Log.begin()
    dualsparse.solve(dualsparse.gallery.waves(6, 3))  # compiles the forms
    idle = megabytes("VmRSS")
    V, data = waves(n, 3)

    def counters() -> np.ndarray:
        step, halo = (PETSc.Log.Event(e).getPerfInfo() for e in ("DSIteration", "VecScatterBegin"))
        # PETSc counts a message at both ends.
        sent = step["numMessages"] / 2, step["messageLength"] / 2e3
        return np.array([reductions.value, halo["count"], *sent])

    results = {}
    for method, discretization in ("sgs", "dual"), ("newton", "lumped"):
        reset_peak_memory()
        seen: list[np.ndarray] = []
        with dualsparse.Problem(V, discretization=discretization, **data) as problem:
            solution = dualsparse.solve(
                problem, method, callback=lambda _, s=seen: s.append(counters())
            )
        mine = np.r_[(seen[-1] - seen[0]) / (len(seen) - 1), megabytes("VmHWM") - idle]
        busiest = np.max(COMM.allgather(mine), axis=0)
        results[method] = [solution.iterations, inner_iterations(solution), *busiest]
    return results


def main() -> None:
    n = 10 if QUICK else 48
    with tempfile.TemporaryDirectory() as folder:
        source, counter = Path(__file__).with_name("count_reductions.c"), f"{folder}/counter.so"
        subprocess.run(
            [mpi_program("mpicc"), "-shared", "-fPIC", source, "-o", counter], check=True
        )
        os.environ["LD_PRELOAD"] = counter
        runs = {ranks: on_ranks(ranks, __file__, n) for ranks in ((2,) if QUICK else (1, 2, 4, 8))}
    heading(
        f"One iteration on the busiest rank, {mesh_name(n, 3)}",
        *("method", "ranks", "iterations", "inner", "reductions", "halo exchanges"),
        *("messages sent", "kB sent", "peak MB"),
    )
    for method in "sgs", "newton":
        for ranks, run in runs.items():
            row(f"`{method}`", ranks, *(f"{count:.0f}" for count in run[method]))


if __name__ == "__main__":
    serve(measure, main)
