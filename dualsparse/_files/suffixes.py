"""The format that a path asks for."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dualsparse._errors import InputError
from dualsparse._files.paths import shared_path
from dualsparse._parallel import on_root


def with_known_suffix(comm: MPI.Comm, path: Any, suffixes: list[str]) -> Path:
    """The path, with the first of the suffixes if it has none."""
    target = shared_path(comm, path)
    if on_root(comm, lambda: os.path.isdir(target)):  # noqa: PTH112 (Path.is_dir can raise)
        raise InputError(f"cannot write {target}: it is a folder")
    if not target.suffix:
        return target.with_suffix(suffixes[0])
    if target.suffix.lower() not in suffixes:
        raise InputError(
            f"cannot write {target}: the suffix {target.suffix} is not one of {', '.join(suffixes)}"
        )
    return target
