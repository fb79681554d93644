"""Numbers that need all the ranks, each of which holds a part of the mesh."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def bounding_box(domain: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest corner."""
    x = domain.geometry.x[:, : domain.geometry.dim]
    low = np.min(domain.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(domain.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return low, high


def largest(function: fem.Function) -> float:
    return MPI.COMM_WORLD.allreduce(function.x.array.max(initial=-np.inf), op=MPI.MAX)


def integral(integrand: ufl.core.expr.Expr) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))
