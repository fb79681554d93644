"""The demos' flags, and what a bad one prints."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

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


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with one line instead of a traceback from every rank."""
    try:
        yield
    except (dualsparse.InputError, dualsparse.ConvergenceError) as error:
        _fail(str(error))


def _fail(message: str) -> None:
    sys.exit(f"error: {message}" if MPI.COMM_WORLD.rank == 0 else 1)
