"""Solves on ranks whose BLAS rounds differently, and checks that they see the very same numbers."""

import os
import platform

from mpi4py import MPI

if MPI.COMM_WORLD.rank and platform.machine() == "x86_64":
    is_old = os.environ.get("OPENBLAS_CORETYPE") == "Nehalem"
    os.environ["OPENBLAS_CORETYPE"] = "Prescott" if is_old else "Nehalem"

import numpy as np
from dolfinx import fem, mesh

import dualsparse

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 12, 12), ("Lagrange", 1))
random = np.random.default_rng(0)
points, places = random.uniform(0.1, 0.9, (2, 30, 2))
readings, sigma = random.uniform(0.5, 1, (2, 30))
data = {"observe_on": dualsparse.Sensors(points, sigma=sigma), "alpha": 1e-5, "beta": 1e-3}
wells = dualsparse.Candidates({f"well {k}": place for k, place in enumerate(places[:9])})
in_time = {"times": np.linspace(0, 1, 5), "target": np.outer([1, 2, 3, 4], readings)}
fine = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 18, 18), ("Lagrange", 1))
supply = {"supply": dualsparse.Constraint(effort=1.0, upper=5.0)}
for problem in (
    dualsparse.Problem(V, target=readings, **data),
    dualsparse.Problem(V, target=readings, control_on=wells, state_bounds=(None, 0.8), **data),
    dualsparse.TransientProblem(V, control_on=wells, **in_time, **data),
    dualsparse.TransientProblem(V, control_on=wells, ramp=2.0, **in_time, **data),
    dualsparse.Problem(fine, target=1.0, alpha=1e-4, beta=1e-3, constraints=supply),
):
    seen = []
    found = dualsparse.solve(
        problem,
        petsc_options={"pc_type": "mg"},
        callback=lambda entry, seen=seen: seen.append(entry.residual),
    )
    seen += [found.objective, found.gap, [actuator.name for actuator in found.actuators()]]
    assert all(theirs == seen for theirs in MPI.COMM_WORLD.allgather(seen))
print("the ranks agree")
