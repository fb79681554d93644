"""Reductions, halo exchanges and bytes in an iteration, and memory, by the number of ranks."""

import sys
from types import FrameType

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
    on_ranks,
    reset_peak_memory,
    row,
    serve,
    waves,
)

import dualsparse
from dualsparse._driver.run import Run
from dualsparse._parallel import global_sum

REDUCING = (global_sum.__code__, Run._consult.__code__)  # an iteration has no other reductions


def measure(n: int) -> dict[str, list[float]]:
    own_reductions = 0  # PETSc's log sees only PETSc's

    def count(frame: FrameType, kind: str, _: object) -> None:
        nonlocal own_reductions
        own_reductions += kind == "call" and frame.f_code in REDUCING

    PETSc.Log.begin()
    dualsparse.solve(dualsparse.gallery.waves(6, 3))  # compiles the forms
    idle = megabytes("VmRSS")
    V, data = waves(n, 3)

    def counters() -> np.ndarray:
        step, halo = (PETSc.Log.Event(e).getPerfInfo() for e in ("DSIteration", "VecScatterBegin"))
        reductions = own_reductions + step["numReductions"]
        return np.array(
            [reductions, halo["count"], step["numMessages"], step["messageLength"] / 1e3]
        )

    results = {}
    sys.setprofile(count)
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
    runs = {ranks: on_ranks(ranks, __file__, n) for ranks in ((2,) if QUICK else (1, 2, 4, 8))}
    heading(
        f"One iteration on the busiest rank, {mesh_name(n, 3)}",
        *("method", "ranks", "iterations", "inner", "reductions", "halo exchanges", "messages"),
        *("kB sent", "peak MB"),
    )
    for method in "sgs", "newton":
        for ranks, run in runs.items():
            row(f"`{method}`", ranks, *(f"{count:.0f}" for count in run[method]))


if __name__ == "__main__":
    serve(measure, main)
