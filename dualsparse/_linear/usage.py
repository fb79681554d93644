"""Which of the user's options PETSc has read, and warnings about the rest."""

import contextlib
import warnings
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from dualsparse._petsc.options import PREFIX, noting_reads

_COUPLED = "coupled_"
_OF_MULTIGRID = ("mg_", "pc_mg_", "pc_gamg_", "coupled_ksp_")
_OF_FACTORIZATIONS = ("pc_factor_", "mat_mumps_", "mat_superlu_")
# A warning points at the user's call, past our frames and those of our decorators.
_NOT_THE_CALLER = (f"{Path(__file__).parents[1]}/", contextlib.__file__.removesuffix(".py"))


class OptionUsage:
    """The record of one set of options, over all its solves. Call the methods on every rank."""

    def __init__(self, comm: MPI.Comm, names: Iterable[str]) -> None:
        self._comm, self._names = comm, sorted(names)
        self._read: set[str] = set()
        self._reported: set[str] = set()

    def recording(self) -> contextlib.AbstractContextManager[None]:
        return noting_reads(self._read)

    def in_effect(self) -> list[str]:
        """The options that some rank has read."""
        self._read.update(*self._comm.allgather(self._read))
        return [name for name in self._names if (PREFIX + name).lower() in self._read]

    def warn_of_unread(self, factorizes: bool) -> None:
        """Name each option that has had its chance and was not read, once."""
        settled = self._reported.union(self.in_effect())
        # `beta_max` and a solve that takes no iteration never come to the coupled system.
        has_coupled = any(name.startswith(PREFIX + _COUPLED) for name in self._read)
        for name in self._names:
            if name not in settled and (has_coupled or not name.startswith(_COUPLED)):
                self._reported.add(name)
                warnings.warn(
                    f"the PETSc option {name!r} had no effect: {_reason(name, factorizes)}",
                    skip_file_prefixes=_NOT_THE_CALLER,
                    stacklevel=2,
                )


def _reason(name: str, factorizes: bool) -> str:
    """PETSc has no list of its options, so an unread one is not known to be wrong."""
    if factorizes and name.startswith(_OF_MULTIGRID):
        return "this problem was solved by a factorization, without multigrid or Krylov methods"
    if not factorizes and name.removeprefix(_COUPLED).startswith(_OF_FACTORIZATIONS):
        return "this problem was solved iteratively, not by a factorization"
    return "PETSc did not read it. Either it is misspelt, or it is for a solver that was not in use"
