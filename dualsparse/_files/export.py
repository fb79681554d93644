"""An answer's fields as files for ParaView."""

from typing import Any

from dolfinx import fem

from dualsparse._assembly.answer import PUBLIC_FIELDS, Answer
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._errors import InputError
from dualsparse._files.frames import Frames
from dualsparse._files.paths import writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._files.vtk import pyvista_grid, write_pvd, write_vtu
from dualsparse._files.xdmf import write_xdmf

_WRITERS_IN_TIME = {".xdmf": write_xdmf, ".pvd": write_pvd}


def export(answer: Answer, path: Any) -> None:
    comm, mesh = answer.layout.nodes.comm, answer.layout.nodes.V.mesh
    target = with_known_suffix(comm, path, [".xdmf", ".vtu", ".pvd"])
    fields, frames = _contents(answer)
    if writer := _WRITERS_IN_TIME.get(target.suffix.lower()):
        writer(comm, writable_path(comm, target), mesh, fields, frames)
    elif frames:
        raise InputError(
            f"cannot write {target}: a .vtu file holds one state, not a series; use .xdmf, or .pvd "
            "for one .vtu file a step"
        )
    else:
        write_vtu(comm, writable_path(comm, target), mesh, fields)


def to_pyvista(answer: Answer) -> Any:
    nodes = answer.layout.nodes
    return pyvista_grid(nodes.comm, nodes.V.mesh, *_contents(answer))


def _contents(answer: Answer) -> tuple[dict[str, fem.Function], Frames | None]:
    """The fields that there is one of, and those that there is one of for each step."""
    nodes = answer.layout.nodes

    def functions(step: int | slice) -> dict[str, fem.Function]:
        return {name: answer.function(name, step) for name in PUBLIC_FIELDS}

    if not isinstance(answer, SeriesAnswer):
        return functions(slice(None)), None
    amplitude = nodes.function(answer.amplitude(), "amplitude")
    return {"amplitude": amplitude}, Frames(answer.steps.labels, PUBLIC_FIELDS, functions)
