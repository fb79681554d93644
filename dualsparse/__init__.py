"""Sparse optimal control of elliptic PDEs with FEniCSx, PETSc and MPI."""

from dualsparse._errors import ConvergenceError, InputError
from dualsparse._version import __version__

__all__ = ["ConvergenceError", "InputError", "__version__"]
