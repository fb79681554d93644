"""Output paths: checked early, and replaced only by a complete file."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none, on_root


def shared_path(comm: MPI.Comm, path: Any) -> Path:
    """Rank 0's path, so that all ranks mean the same file."""
    with all_or_none(comm):
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a path must be a string or a Path, not {path!r}")
    return on_root(comm, lambda: Path(path).expanduser().absolute())


def writable_path(comm: MPI.Comm, path: Any) -> Path:
    """Make the file's folder, and raise `InputError` unless the file can be written there."""
    target = shared_path(comm, path)

    def probe() -> None:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=target.parent).close()
            if target.exists() and not target.is_file():
                raise InputError(f"cannot write {target}: it exists and is not a regular file")
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from None

    on_root(comm, probe)
    return target


@contextmanager
def replacing(comm: MPI.Comm, target: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `target` if the block ends well.

    An error in the block must be raised on every rank.
    """
    target = on_root(comm, target.resolve)  # write through a symbolic link
    # A fixed name, so that the next write clears away what a killed one left.
    partial = target.with_name(f".{target.name}.partial")
    try:
        yield partial
        on_root(comm, lambda: partial.replace(target))
    except BaseException:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
        raise
