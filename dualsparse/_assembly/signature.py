"""Checksums that tell meshes, and problems, apart on any number of ranks."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dualsparse._assembly.layout import Frame, Layout
from dualsparse._assembly.nodes import Nodes, scrambled
from dualsparse._discrete.constraints import RAMP
from dualsparse._discrete.equation import Equation
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.system import Operators, System
from dualsparse._dolfinx import coordinate_map
from dualsparse._parallel import Array, Indices, global_sum

type Signature = dict[str, tuple[float, float]]

NONLINEAR = "operator (nonlinear)"  # only such a problem has this part

_ROUNDING = 1e-12
_NEARBY = 1e-3  # of the state; far above rounding, and as a rule within the equation's domain


def mesh_signature(nodes: Nodes) -> dict[str, Any]:
    """What does not depend on the numbers of the nodes."""
    mesh = nodes.V.mesh
    return {
        "nodes": nodes.index_map.size_global,
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "cell_type": mesh.topology.cell_name(),
        "geometry_degree": coordinate_map(mesh).degree,
    }


def connectivity_checksum(nodes: Nodes, ids: Indices) -> str:
    """Of the cells, with `ids` as the numbers of the owned nodes."""
    topology = nodes.V.mesh.topology
    cells = nodes.V.dofmap.list[: topology.index_map(topology.dim).size_local]
    mixed = scrambled(nodes.with_ghosts(ids.astype(np.float64)).astype(np.int64))
    sums = np.zeros(len(cells), np.uint64)
    for corner in cells.T:
        sums += mixed[corner]
    return f"{nodes.comm.allreduce(int(scrambled(sums).sum())) % 2**64:016x}"


class Marks(NamedTuple):
    """Pseudo-random weights: two for each unknown of the state, and one for each node."""

    left: Array
    right: Array
    nodes: Array

    @classmethod
    def of(cls, layout: Layout, ids: Indices) -> "Marks":
        """They follow from these numbers for the nodes."""
        free, of_nodes = layout.free, node_marks(ids)
        if layout.space.is_nodal:
            return cls(*of_nodes, of_nodes[0])
        # In the units of each variable, or the largest would hide changes in the others.
        units = free.spread(np.ones(free.size))
        left, right = np.where(units, units, 1.0) * node_marks(layout.space.ids(ids))
        return cls(left, right, of_nodes[0])


def node_marks(ids: Indices) -> tuple[Array, Array]:
    """Two pseudo-random weights for each node, which follow from its number."""
    mixed = scrambled(ids)
    return mixed / 2.0**64, scrambled(mixed) / 2.0**64


def operator_signature(layout: Layout, frame: Frame, ops: Operators, marks: Marks) -> Signature:
    left, right = (frame.on_free(frame.marked(each)) for each in marks[:2])
    sums = {
        "operator": _sums(left * (ops.A @ right)),
        "bcs": _sums(frame.marked(marks.left) * frame.lift),
        "observe_on": _sums(left * (ops.Mo @ right)),
        "control_on": _sums(_of_controls(layout, frame, marks) * ops.M.W),
    }
    if not layout.sites.acts_on_nodes:
        load = ops.E.extend(_of_controls(layout, frame, marks) * ops.M.W)
        sums["control_via"] = _sums(left * load)
    return _summed(ops.comm, sums)


def equation_signature(
    frame: Frame, ops: Operators, equation: Equation, state: Array, marks: Marks
) -> Signature:
    """From its values near this state. It replaces that of A, which depends on the first guess."""
    left, right = (frame.on_free(frame.marked(each)) for each in marks[:2])
    y = frame.on_free(state)
    y = y + _NEARBY * right * np.where(y, y, 1.0)
    terms = np.nan_to_num(left * equation.values(y), posinf=0, neginf=0)
    size = np.abs(terms).sum() + np.abs(left * ops.A.diagonal * y).sum()  # as the terms of N cancel
    return _summed(ops.comm, {"operator": (0.0, 0.0), NONLINEAR: (terms.sum(), size)})


def data_signature(layout: Layout, frame: Frame, system: System, marks: Marks) -> Signature:
    cost, free = system.cost, frame.on_free(frame.marked(marks.left))
    controlled = _of_controls(layout, frame, marks)
    sums = {"source": _sums(free * system.f), "target": _sums(free * system.g)}
    sums["beta"] = _sums(controlled * cost.beta)
    for name, bound in (("lower", cost.lower), ("upper", cost.upper)):
        sums[f"{name} bound"] = _sums(controlled * np.where(np.isinf(bound), 0, bound))
        sums[f"extent of the {name} bound"] = _sums(controlled * np.isinf(bound))
    bounds, named = system.constraints.state_bounds, system.constraints.named
    for name, limit in (("floor", bounds.lower), ("ceiling", bounds.upper)):
        sums[f"state {name}"] = _sums(free * np.where(np.isinf(limit), 0, limit))
        sums[f"extent of the state {name}"] = _sums(free * np.isfinite(limit))
    for name, rows in named.items():
        label = "ramp" if name == RAMP else f"the constraint {name!r}"
        sums |= {f"{label} ({part})": x for part, x in _row_sums(rows, free, controlled).items()}
    numbers = {"alpha": cost.alpha, "sparsity": float(cost.is_shared)}
    return _summed(layout.nodes.comm, sums) | {name: (x, x) for name, x in numbers.items()}


def _row_sums(rows: Rows, free: Array, controlled: Array) -> Signature:
    marks = 1 + node_marks(np.arange(len(rows)))[0]
    sums = {
        "state": _sums(free * rows.state.combined(marks)),
        "control": _sums(controlled * rows.control.combined(marks)),
        "effort": _sums(controlled * rows.effort.combined(marks)),
    }
    for name, side in (("lower", rows.lower), ("upper", rows.upper)):
        own = (marks * np.isfinite(side))[rows.state.share]
        sums[name] = _sums(own * np.where(np.isinf(side), 0, side)[rows.state.share])
        sums[f"extent of {name}"] = _sums(own)
    return sums


def _of_controls(layout: Layout, frame: Frame, marks: Marks) -> Array:
    return frame.on_controls(frame.marked(layout.sites.marks(marks.nodes)))


def _sums(terms: Array) -> tuple[float, float]:
    return terms.sum(), np.abs(terms).sum()


def _summed(comm: MPI.Comm, local: Signature) -> Signature:
    """For each part of a problem, the sum of its weighted terms, and their size."""
    sums = global_sum(comm, *(each for pair in local.values() for each in pair))
    return {name: (sums[2 * i], sums[2 * i + 1]) for i, name in enumerate(local)}


def differences(first: Signature, second: Signature) -> list[str]:
    """The names of the parts that differ. One that either lacks counts as zero."""
    zeros = dict.fromkeys(first | second, (0.0, 0.0))
    first, second = zeros | first, zeros | second
    found = (
        name.rpartition(" (")[0] or name
        for name, (value, size) in first.items()
        if abs(value - second[name][0]) > _ROUNDING * max(size, second[name][1])
    )
    return list(dict.fromkeys(found))
