"""Checksums that tell meshes, and problems, apart on any number of ranks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualsparse._parallel import Indices, global_sum
from dualsparse._problem.nodes import Nodes
from dualsparse._problem.setup import SetUp
from dualsparse._system import System

type Signature = dict[str, tuple[float, float]]

_ROUNDING = 1e-12


def mesh_signature(nodes: Nodes) -> dict[str, Any]:
    """What does not depend on the numbers of the nodes."""
    mesh = nodes.V.mesh
    return {
        "nodes": nodes.index_map.size_global,
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "cell_type": mesh.topology.cell_name(),
        "geometry_degree": mesh.geometry.cmaps[0].degree,
    }


def connectivity_checksum(nodes: Nodes, ids: Indices) -> str:
    """Of the cells, with `ids` as the numbers of the owned nodes."""
    topology = nodes.V.mesh.topology
    cells = nodes.V.dofmap.list[: topology.index_map(topology.dim).size_local]
    scrambled = _scrambled(nodes.with_ghosts(ids.astype(np.float64)).astype(np.int64))
    sums = np.zeros(len(cells), np.uint64)
    for corner in cells.T:
        sums += scrambled[corner]
    return f"{nodes.comm.allreduce(int(_scrambled(sums).sum())) % 2**64:016x}"


def problem_signature(setup: SetUp, system: System, ids: Indices | None = None) -> Signature:
    """For each part of the data, a pseudo-randomly weighted sum and the size of its terms.

    The weights follow from the numbers of the nodes. To compare with a file, give its `ids`.
    """
    ops, scrambled = system.operators, _scrambled(setup.nodes.ids if ids is None else ids)
    left, right = scrambled / 2.0**64, _scrambled(scrambled) / 2.0**64
    free, controlled = setup.free, setup.controlled
    terms = {
        "operator": left[free] * (ops.A @ right[free]),
        "bcs": left * setup.lift,
        "observe_on": left[free] * (ops.Mo @ right[free]),
        "control_on": left[controlled] * ops.W,
        "source": left[free] * system.f,
        "target": left[free] * system.g,
        "beta": left[controlled] * system.beta,
    }
    for name, bound in (("lower", system.lower), ("upper", system.upper)):
        terms[f"{name} bound"] = left[controlled] * np.where(np.isinf(bound), 0, bound)
        terms[f"extent of the {name} bound"] = left[controlled] * np.isinf(bound)
    sums = global_sum(ops.comm, *(s for t in terms.values() for s in (t.sum(), np.abs(t).sum())))
    signature = {name: (sums[2 * i], sums[2 * i + 1]) for i, name in enumerate(terms)}
    return signature | {"alpha": (system.alpha, system.alpha)}


def differences(first: Signature, second: Signature) -> list[str]:
    """The names of the parts that differ."""
    return [
        name
        for name, (value, size) in first.items()
        if abs(value - second[name][0]) > _ROUNDING * max(size, second[name][1])
    ]


def _scrambled(numbers: Indices) -> NDArray[np.uint64]:
    """The output function of the SplitMix64 generator. Saved files depend on it."""
    x = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
