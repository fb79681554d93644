"""An answer's fields as files for ParaView."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.at_vertices import observed_at_vertices, state_at_vertices
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._errors import InputError
from dualsparse._files.frames import Frames
from dualsparse._files.paths import writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._files.vtk import pyvista_grid, write_pvd, write_vtu
from dualsparse._files.xdmf import write_xdmf
from dualsparse._parallel import Array

_WRITERS_IN_TIME = {".xdmf": write_xdmf, ".pvd": write_pvd}
_AXES = 3  # ParaView takes only an array with this many components for a vector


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
    nodes, space = answer.layout.nodes, answer.layout.space
    layouts = answer.steps.layouts if isinstance(answer, SeriesAnswer) else [answer.layout]
    # Load cases may observe different things, and a field must have one width in all of them.
    width = max(math.prod(each.observed.shape) for each in layouts)
    has_observed, arrays = not all(each.observed.is_value for each in layouts), _Arrays(nodes)

    def functions(step: int) -> dict[str, fem.Function]:
        def values(name: str) -> Array:
            return np.atleast_2d(getattr(answer.fields, name))[step]

        tables = {name: values(name)[:, None] for name in ("control", "sparse_control")}
        for name in ("state", "adjoint"):
            table = state_at_vertices(space, values(name))
            for index, variable in enumerate(space.variables):
                tables[f"{name}_{index}" if space.is_mixed else name] = table[
                    :, variable.components
                ]
        if has_observed:
            tables["observed"] = _padded(
                observed_at_vertices(layouts[step], values("state")), width
            )
        return {key: f for name, x in tables.items() for key, f in arrays.of(name, x).items()}

    first = functions(0)
    if not isinstance(answer, SeriesAnswer):
        return first, None
    amplitude = nodes.function(answer.amplitude(), "amplitude")
    shapes = {name: function.ufl_shape for name, function in first.items()}
    return {"amplitude": amplitude}, Frames(answer.steps.labels, shapes, functions)


class _Arrays:
    """Makes the scalars and vectors of a file from tables with a row for each owned node."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    @cached_property
    def _template(self) -> fem.Function:
        return fem.Function(fem.functionspace(self._nodes.V.mesh, ("Lagrange", 1, (_AXES,))))

    def of(self, name: str, table: Array) -> dict[str, fem.Function]:
        nodes, width = self._nodes, table.shape[1]
        if width == 1:
            return {name: nodes.function(table[:, 0])}
        if width > _AXES:
            return {f"{name}_{index}": nodes.function(x) for index, x in enumerate(table.T)}
        local = _padded(np.column_stack([nodes.with_ghosts(x) for x in table.T]), _AXES)
        vector = self._template.copy()
        rows = vector.x.array.reshape(-1, _AXES)
        rows[vector.function_space.dofmap.list] = local[nodes.V.dofmap.list]
        return {name: vector}


def _padded(table: Array, width: int) -> Array:
    return np.pad(table, ((0, 0), (0, width - table.shape[1])))
