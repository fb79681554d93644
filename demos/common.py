"""What the demos share: their flags, their printing, and a little meshing."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh

import dualsparse


def parser(description: str | None, *, size: int) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--size", type=int, default=size, help="cells a side (%(default)s)")
    flags.add_argument("--output", type=Path, default=Path("results"), help="folder (%(default)s)")
    return flags


def poisson_flags(description: str | None, *, size: int, beta: float) -> argparse.Namespace:
    flags = parser(description, size=size)
    flags.add_argument("--mesh", type=Path, metavar="FILE", help="a mesh file to solve on instead")
    flags.add_argument("--alpha", type=float, default=1e-5, help="L2 cost (%(default)s)")
    flags.add_argument("--beta", type=float, default=beta, help="L1 cost (%(default)s)")
    flags.add_argument(
        "--tol", "--tolerance", type=float, default=1e-6, help="relative error (%(default)s)"
    )
    flags.add_argument("--method", default="sgs", help="sgs (the default), sncg, newton or auto")
    return parse(flags)


def parse(flags: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the flags, and find out before any solve whether the results can be written."""
    options = flags.parse_args()
    complaint = None
    if options.size < 1:
        complaint = f"--size must be positive, not {options.size}"
    elif MPI.COMM_WORLD.rank == 0:
        try:
            options.output.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=options.output).close()
        except OSError as error:
            complaint = f"cannot write to --output {options.output}: {error.strerror}"
    if complaint := MPI.COMM_WORLD.bcast(complaint):
        _fail(complaint)
    return options


def say(*words: object) -> None:
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def bounding_box(domain: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest corner of a mesh that is spread over the ranks."""
    x = domain.geometry.x[:, : domain.geometry.dim]
    low = np.min(domain.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(domain.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return low, high


def stacked(sheets: np.ndarray, triangles: np.ndarray) -> Mesh:
    """Tetrahedra between copies of one surface, whose points have the shape (sheets, n, 3).

    A sheet may have shrunk to a point, as at the centre of a ball.
    """
    points, numbers = np.unique(sheets.reshape(-1, 3), axis=0, return_inverse=True)
    # With their corners in order, neighbouring prisms cut their common side the same way.
    corners = numbers.reshape(len(sheets), -1)[:, np.sort(triangles)]
    prisms = np.concatenate([corners[:-1], corners[1:]], axis=2)
    cells = prisms[..., [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
    cells = cells[np.diff(np.sort(cells)).all(axis=1)].astype(np.int64)
    if MPI.COMM_WORLD.rank > 0:
        cells, points = cells[:0], points[:0]
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return create_mesh(MPI.COMM_WORLD, cells, x=points, e=shape)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with one line instead of a traceback from every rank."""
    try:
        yield
    except (dualsparse.InputError, dualsparse.ConvergenceError) as error:
        _fail(str(error))


def _fail(message: str) -> None:
    sys.exit(f"error: {message}" if MPI.COMM_WORLD.rank == 0 else 1)
