"""What the benchmarks share: the model data, a clock, tables, and runs under mpirun."""

import ctypes
import gc
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dualsparse

COMM = MPI.COMM_WORLD
QUICK = "--quick" in sys.argv  # tiny sizes, to see that a script runs
RESULTS = Path("results")
DISCRETIZATIONS = ("dual", "nodal", "lumped")


def waves(n: int, dim: int) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """The space and the data of `gallery.waves`, so that `Problem` can be timed without them."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(COMM, *[n] * dim), ("Lagrange", 1))
    V.mesh.topology.create_connectivity(dim - 1, dim)  # any boundary condition needs the facets
    target = fem.Function(V)
    target.interpolate(lambda x: np.sin(2 * np.pi * x[:dim]).prod(axis=0) * np.exp(2 * x[0]) / 6)
    beta = 1e-3 if dim == 2 else 5e-4
    return V, {"target": target, "alpha": 1e-5, "beta": beta, "bounds": (-30, 30)}


def timed[T](task: Callable[[], T]) -> tuple[float, T]:
    COMM.Barrier()
    began = time.perf_counter()
    result = task()
    return COMM.allreduce(time.perf_counter() - began, op=MPI.MAX), result


def megabytes(field: str) -> float:
    """VmRSS is the memory resident now, and VmHWM its peak."""
    status = Path("/proc/self/status").read_text()
    return float(status.split(f"{field}:")[1].split()[0]) / 1024


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def best_of(
    tasks: dict[str, Callable[[], int]], rounds: dict[str, int]
) -> dict[str, dict[str, float]]:
    """Each task's best time, its iterations, and the peak of memory in its first round."""
    results: dict[str, dict[str, float]] = {}
    for name, task in tasks.items():
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)  # so that no peak includes another run's freed memory
        reset_peak_memory()
        before = megabytes("VmRSS")
        seconds, iterations = timed(task)
        peak = megabytes("VmHWM")
        results[name] = dict(seconds=seconds, iterations=iterations, peak=peak, before=before)
    for round_number in range(1, max(rounds.values())):
        for name in (name for name in tasks if round_number < rounds[name]):
            results[name]["seconds"] = min(results[name]["seconds"], timed(tasks[name])[0])
    return results


def inner_iterations(solution: dualsparse.Solution) -> int:
    return sum(entry.linear_iterations for entry in solution.history)


def mesh_name(n: int, dim: int) -> str:
    return f"{n}{'²' if dim == 2 else '³'}"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def mpi_program(name: str) -> str:
    return shutil.which(name, path=Path(sys.executable).parent) or name


def on_ranks(ranks: int, script: str, *arguments: object) -> Any:
    """Run `script --worker arguments` in new processes, and return the result of its worker."""
    mpirun = mpi_program("mpirun")
    flags = [*["--quick"] * QUICK, "--worker", json.dumps(arguments)]
    command = [mpirun, "-n", str(ranks), sys.executable, script, *flags]
    single_threaded = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output(command, env=single_threaded, stdin=subprocess.DEVNULL)
    return json.loads(output.splitlines()[-1])


def serve(worker: Callable[..., Any], main: Callable[[], None]) -> None:
    """Be the worker if `on_ranks` started this process, and the main program if not."""
    if "--worker" not in sys.argv:
        main()
        return
    result = worker(*json.loads(sys.argv[-1]))
    if COMM.rank == 0:
        print(json.dumps(result))
