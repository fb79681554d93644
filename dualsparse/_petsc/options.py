"""PETSc options that hold only while one of our solvers is being set up."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from petsc4py import PETSc

import numpy as np

from dualsparse._dolfinx import option_was_read
from dualsparse._errors import InputError

PREFIX = "dualsparse_"
FACTORIZATIONS = ("lu", "cholesky")

type Options = dict[str, Any]

_NAME = re.compile(r"\S+")  # PETSc accepts others, but cannot list them again
_reads: ContextVar[set[str] | None] = ContextVar("reads", default=None)


def user_options(petsc_options: Mapping[str, Any] | None) -> Options:
    """The options given as `-dualsparse_...`, overridden by `petsc_options`; values as text."""
    given = {} if petsc_options is None else petsc_options
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError('petsc_options must be a dict such as {"pc_type": "gamg"}')
    options = with_prefix(PETSc.Options().getAll(), PREFIX)
    options |= {name.lstrip("-"): _as_text(value) for name, value in given.items()}
    # We check every solve ourselves. PETSc's error would name no cure, and may miss some ranks.
    return options | {name: "false" for name in options if name.endswith("error_if_not_converged")}


def _as_text(value: Any) -> str | None:
    """Unlike an array, text can be compared with that of the last solve, and cannot change."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode()
    return ",".join(str(_as_text(item)) for item in value) if np.iterable(value) else str(value)


def with_prefix(options: Options, prefix: str) -> Options:
    """The options that start with `prefix`, less that prefix."""
    return {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}


def factorization_package() -> Options:
    """PETSc's own LU is serial and does not pivot."""
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            return {"pc_factor_mat_solver_type": package}
    return {}


@contextmanager
def noting_reads(names: set[str]) -> Iterator[None]:
    """Collect the options that PETSc reads while they are `applied`: prefixed, in lower case."""
    token = _reads.set(names)
    try:
        yield
    finally:
        _reads.reset(token)


@contextmanager
def applied(options: Options, prefix: str) -> Iterator[None]:
    """Put options into PETSc's database, and afterwards leave it as it was found."""
    database = PETSc.Options()
    before = with_prefix(database.getAll(), prefix)
    try:
        for name, value in options.items():
            if _NAME.fullmatch(name):
                database[prefix + name] = value
        yield
    finally:
        for name in with_prefix(database.getAll(), prefix):
            if (reads := _reads.get()) is not None and option_was_read(prefix + name):
                reads.add((prefix + name).lower())
            del database[prefix + name]
        for name, value in before.items():
            database[prefix + name] = value or None
