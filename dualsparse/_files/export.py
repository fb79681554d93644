"""A solution's fields as files for ParaView."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dualsparse._files.paths import writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._files.vtk import write_pvd, write_vtu
from dualsparse._files.xdmf import write_xdmf

if TYPE_CHECKING:
    from dualsparse._results.solution import Solution

_FIELDS = ("control", "sparse_control", "state", "adjoint")
_WRITERS = {".xdmf": write_xdmf, ".vtu": write_vtu, ".pvd": write_pvd}


def export(solution: Solution, path: Any) -> None:
    comm = solution._nodes.comm
    target = writable_path(comm, with_known_suffix(comm, path, list(_WRITERS)))
    fields = {name: getattr(solution, name) for name in _FIELDS}
    _WRITERS[target.suffix.lower()](comm, target, solution._nodes.V.mesh, fields)
