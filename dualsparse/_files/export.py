"""An answer's fields as files for ParaView."""

from typing import Any

from dolfinx import fem

from dualsparse._assembly.answer import Answer
from dualsparse._files.paths import writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._files.vtk import pyvista_grid, write_pvd, write_vtu
from dualsparse._files.xdmf import write_xdmf

_FIELDS = ("control", "sparse_control", "state", "adjoint")
_WRITERS = {".xdmf": write_xdmf, ".vtu": write_vtu, ".pvd": write_pvd}


def export(answer: Answer, path: Any) -> None:
    nodes = answer.layout.nodes
    target = writable_path(nodes.comm, with_known_suffix(nodes.comm, path, list(_WRITERS)))
    _WRITERS[target.suffix.lower()](nodes.comm, target, nodes.V.mesh, _functions(answer))


def to_pyvista(answer: Answer) -> Any:
    nodes = answer.layout.nodes
    return pyvista_grid(nodes.comm, nodes.V.mesh, _functions(answer))


def _functions(answer: Answer) -> dict[str, fem.Function]:
    nodes = answer.layout.nodes
    return {name: nodes.function(getattr(answer.fields, name), name) for name in _FIELDS}
