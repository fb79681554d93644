"""Ready problems on the unit square and the unit cube."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dualsparse._errors import InputError
from dualsparse._problem.problem import Problem

__all__ = ["waves"]


def waves(n: int = 32, dim: int = 2, *, comm: MPI.Comm = MPI.COMM_WORLD, **changes: Any) -> Problem:
    """Stadler's (2009) example on n cells a side: Poisson's equation with a wavy target.

    The target is the interpolant of sin 2πx sin 2πy e²ˣ/6, times sin 2πz in 3D. `changes` override
    the arguments of `Problem`: alpha=1e-5, bounds=(-30, 30), and beta=1e-3 in 2D or 5e-4 in 3D.
    """
    V = _unit_space(n, dim, comm)
    target = fem.Function(V)
    target.interpolate(lambda x: np.sin(2 * np.pi * x[:dim]).prod(axis=0) * np.exp(2 * x[0]) / 6)
    data = {
        "target": target,
        "alpha": 1e-5,
        "beta": 1e-3 if dim == 2 else 5e-4,
        "bounds": (-30, 30),
    }
    return Problem(V, **data | changes)


def _unit_space(n: int, dim: int, comm: MPI.Comm) -> fem.FunctionSpace:
    if dim not in (2, 3):
        raise InputError(f"dim must be 2 or 3, not {dim!r}")
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"n must be a positive integer, not {n!r}")
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return fem.functionspace(create(comm, *[n] * dim), ("Lagrange", 1))
