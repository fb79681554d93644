"""How strongly the sensors see a source, wherever it is."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dualsparse._assembly.layout import Frame, Layout
from dualsparse._discrete.observation import Observation, SensorObservation
from dualsparse._discrete.system import Operators
from dualsparse._errors import InputError
from dualsparse._parallel import Array, global_max, global_sum

type Responses = Callable[[float], Iterator[Array]]

_ACCURACY = 1e-3  # it only weighs places against each other
_TIGHTEST = 1e-11
_DIM = 0.1  # controls that are seen less than this share of the domain's mean need tighter solves
_FLOOR = 1e-3  # share of the largest visibility below which a control counts as hidden


@dataclass(frozen=True, eq=False)
class Visibility:
    """The weighted norm of the readings that a unit load causes."""

    of_nodes: Array
    of_sites: Array  # with a floor, or a hidden control would cost nothing


def sensors_of(Mo: Observation) -> SensorObservation:
    if not isinstance(Mo, SensorObservation):
        raise InputError("visibility needs a problem with observe_on=Sensors(...)")
    return Mo


def find_visibility(
    layout: Layout,
    frame: Frame,
    ops: Operators,
    responses: Responses,
    slack: float,
) -> Visibility:
    """`responses` takes a relative accuracy, and makes one adjoint solve a sensor."""
    units = frame.from_free(np.ones(ops.Mo.lumped.size)) if layout.space.is_mixed else 1.0
    units = np.where(units, units, 1.0)

    def norms(accuracy: float) -> list[Array]:
        of_nodes, of_controls = np.zeros(ops.Mo.lumped.size), np.zeros(ops.M.W.size)
        for p in responses(accuracy / slack):
            of_nodes += p**2
            of_controls += ops.E.restrict(p) ** 2
        squares = frame.from_free(of_nodes) / units, frame.from_controls(of_controls)
        return [np.sqrt(np.atleast_2d(by_step).sum(axis=0)) for by_step in squares]

    of_nodes, of_sites = norms(_ACCURACY)
    square, count = global_sum(ops.comm, of_nodes @ of_nodes, layout.free.size)
    actuated, controlled = global_sum(ops.comm, ops.E.lumped(ops.M.W).sum(), ops.M.W.sum())
    if (
        share := global_max(ops.comm, of_sites) / math.sqrt(square / count * actuated / controlled)
    ) < _DIM:
        of_nodes, of_sites = norms(max(_ACCURACY * _DIM * share, _TIGHTEST))
    floor = _FLOOR * global_max(ops.comm, of_sites)
    if not layout.sites.acts_on_nodes:
        of_nodes = layout.shown(of_sites)
    return Visibility(of_nodes, np.maximum(of_sites, floor * (layout.weights > 0)))
