"""Calls into the optional libraries that read and write files."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from dualsparse._errors import InputError


def load(library: str) -> ModuleType:
    flags = sys.getdlopenflags()
    # With Numba, DOLFINx makes the symbols of its HDF5 global. Other libraries need their own.
    if "numba" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise _advice(error) from error
    finally:
        sys.setdlopenflags(flags)


@contextmanager
def failures_as_input_errors(file_format: str) -> Iterator[None]:
    """Readers answer a damaged file with whatever exception their code runs into."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise _advice(error) from error
    except MemoryError as error:
        raise InputError("it claims more nodes or cells than fit in memory.") from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot open '{error.filename}': {error.strerror}.") from error
        detail = f"{type(error).__name__}: {error}".rstrip(": ")
        message = f"it is truncated, damaged or not {file_format} of a supported kind ({detail})."
        raise InputError(message) from error


def _advice(error: ImportError) -> ImportError:
    package = '"dualsparse[io]"' if error.name in ("meshio", "h5py") else error.name
    message = f"This mesh format needs {error.name}: pip install {package}"
    return ImportError(message, name=error.name)
