"""How strongly the sensors see a source, wherever it is."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dualsparse._discrete.observation import SensorObservation
from dualsparse._discrete.system import Operators
from dualsparse._errors import InputError
from dualsparse._parallel import Array, global_max, global_sum

type AdjointSolve = Callable[[Array, float], Array]  # from a load and a relative accuracy

_ACCURACY = 1e-3  # it only weighs places against each other
_TIGHTEST = 1e-11
_DIM = 0.1  # controls that are seen less than this share of the domain's mean need tighter solves
_FLOOR = 1e-3  # share of the largest visibility below which a control counts as hidden


@dataclass(frozen=True, eq=False)
class Visibility:
    """The weighted norm of the readings that a unit load causes."""

    of_nodes: Array  # the free ones
    of_controls: Array  # with a floor, or a hidden control would cost nothing


def find_visibility(ops: Operators, solve: AdjointSolve) -> Visibility:
    """One adjoint solve a sensor."""
    if not isinstance(Mo := ops.Mo, SensorObservation):
        raise InputError("visibility needs a problem with observe_on=Sensors(...)")

    def norms(accuracy: float) -> tuple[Array, Array]:
        of_nodes, of_controls = np.zeros_like(Mo.weights), np.zeros_like(ops.M.W)
        for load in Mo.sensor_loads():
            p = solve(load, accuracy)
            of_nodes += p**2
            of_controls += ops.E.restrict(p) ** 2
        return np.sqrt(of_nodes), np.sqrt(of_controls)

    of_nodes, of_controls = norms(_ACCURACY)
    square, count = global_sum(ops.comm, of_nodes @ of_nodes, of_nodes.size)
    if (share := global_max(ops.comm, of_controls) / math.sqrt(square / count)) < _DIM:
        of_nodes, of_controls = norms(max(_ACCURACY * _DIM * share, _TIGHTEST))
    return Visibility(of_nodes, np.maximum(of_controls, _FLOOR * global_max(ops.comm, of_controls)))
