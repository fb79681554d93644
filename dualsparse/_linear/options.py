"""PETSc options that hold only while one of our solvers is being set up."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dualsparse._errors import InputError

PREFIX = "dualsparse_"
FACTORIZATIONS = ("lu", "cholesky")

type Options = dict[str, Any]


def user_options(petsc_options: Mapping[str, Any] | None) -> Options:
    """The options given as `-dualsparse_...`, overridden by `petsc_options`."""
    given = {} if petsc_options is None else petsc_options
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError('petsc_options must be a dict such as {"pc_type": "gamg"}')
    options = with_prefix(PETSc.Options().getAll(), PREFIX)
    return options | {name.lstrip("-"): value for name, value in given.items()}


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
def applied(options: Options, prefix: str) -> Iterator[None]:
    """Put options into PETSc's database, and afterwards leave it as it was found."""
    database = PETSc.Options()
    before = with_prefix(database.getAll(), prefix)
    try:
        for name, value in options.items():
            database[prefix + name] = value
        yield
    finally:
        for name in with_prefix(database.getAll(), prefix):
            del database[prefix + name]
        for name, value in before.items():
            database[prefix + name] = value or None
