"""Builds and solves 1,000 problems, each on a new mesh, and checks that nothing piles up."""

import gc
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dualsparse


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


gc.disable()  # the worst case of a collector that comes seldom
gc.freeze()
options = PETSc.Options().getAll()
for index in range(1000):
    if index == 200:
        gc.collect()
        early = resident_megabytes()
    problem = dualsparse.gallery.waves(6, alpha=1e-3)
    method, pc_type = ("sgs", "newton", "sncg")[index % 3], "lu" if index % 8 == 0 else "gamg"
    solution = dualsparse.solve(problem, method, 1e-3, petsc_options={"pc_type": pc_type})
    assert solution.converged and solution.iterations > 0
    if index % 5 == 0:  # the others are just dropped
        problem.close()
gc.collect()
growth = resident_megabytes() - early
assert growth < 10, f"memory grew by {growth:.0f} MB"
assert PETSc.Options().getAll() == options
print(f"rank {MPI.COMM_WORLD.rank} grew by {growth:.1f} MB")
