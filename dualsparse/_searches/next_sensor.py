"""Where one more sensor would narrow the ranges most, by an ensemble Kalman update.

The ensemble is the fits at the ends of the ranges. Unlike derivatives at the best fit, these do not
favour a place that is only good if that fit is exactly right.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import nnls

from dualsparse._api.handle import Handle
from dualsparse._assembly.answer import Answer
from dualsparse._assembly.sensor_log import SensorLog
from dualsparse._assembly.sensors import LocatedSensors, Sensors
from dualsparse._assembly.source_domain import Numbering
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, all_or_none, global_max
from dualsparse._searches.findings import Findings, Scenario
from dualsparse._sources.ranges import Noise

_ACCURACY = 1e-6  # it only weighs places against each other
_TIE = 1e-4  # differences below this share do not decide, so that the partition does not
_MOST_SCENARIOS = 40
_POINTS_AT_ONCE = 2000
_RIDGE = 1e-12  # of the ensemble's Gram matrix, for readings that are all but exact


def next_sensor(
    handle: Handle,
    log: SensorLog,
    numbering: Numbering,
    findings: Findings,
    petsc_options: Any,
    answer: Answer,
    fitted: Array,
    among: Any,
) -> Array:
    """`answer` is that of the best fit, and `fitted` the table of its readings."""
    model, nodes, comm = handle.model, handle.model.layout.nodes, handle.comm
    best, *others = findings.scenarios
    others = others[:: -(-len(others) // _MOST_SCENARIOS)]
    via = model.layout.observed
    sensors = None if among is None else LocatedSensors(via, Sensors(among))
    points = nodes.coordinates if sensors is None else sensors.points

    def at_points(states: Array) -> Array:
        """(points, components × steps)."""
        states = np.atleast_2d(states)
        if sensors is None:
            found = np.stack([via.at_nodes(state) for state in states], axis=-1)
        else:
            found = sensors.probes @ states.T
        return found.reshape(len(points), math.prod(via.shape) * len(states))

    ops, centre = model.system.operators, numbering.spread(best.sites, best.loads)

    def changes(solvers: LinearSolvers) -> Array:
        def load(number: int) -> Array:
            loads = numbering.spread(others[number].sites, others[number].loads)
            return ops.E.extend(ops.M.W * model.control_for(loads - centre))

        states = solvers.state.solve_each(load, range(len(others)), _ACCURACY)
        return np.stack([at_points(model.frame.from_free(y)) for y in states], axis=1)

    u, state = model.control_for(centre), model.frame.on_free(answer.fields.state)
    with handle.for_point_sources().linearized(petsc_options, u, state) as linear:
        signals = linear.with_solvers(petsc_options, changes)  # (points, scenarios, steps)
    expected = at_points(answer.fields.state)
    with all_or_none(comm):
        sigmas = findings.sigma * _sigmas(log, fitted, expected)
        parts = np.array_split(signals / sigmas[:, None], 1 + len(points) // _POINTS_AT_ONCE)
        left = np.concatenate([_widths_left(part, _spreads(best, others)) for part in parts])
    least = -global_max(comm, -left, -np.inf)
    tied = points[left <= (1 + _TIE) * least, : nodes.V.mesh.geometry.dim].tolist()
    return np.array(min(x for rows in comm.allgather(sorted(tied)[:1]) for x in rows))


def _sigmas(log: SensorLog, fitted: Array, values: Array) -> Array:
    """Of new readings with these values: a constant plus a share, as fitted to the old ones."""
    precisions, sizes = log.precisions[log.precisions > 0], np.abs(fitted[log.precisions > 0])
    unit = sizes.max() or 1.0
    terms = np.c_[precisions, precisions * sizes / unit]
    constant, share = nnls(terms, np.ones(precisions.size))[0] / [1, unit]
    sigmas = (constant + share * np.abs(values)).clip(1 / precisions.max())
    is_read = log.precisions.any(axis=0)
    return np.where(np.tile(is_read, values.shape[1] // is_read.size), sigmas, np.inf)


def _spreads(best: Scenario, others: list[Scenario]) -> Array:
    """One column for each coordinate and total. Its norm is the width, and is 1 on average."""
    sizes = np.abs(best.totals).clip(np.sqrt(np.finfo(float).tiny))
    shifts = np.array([(each.positions - best.positions).ravel() for each in others])
    gains = np.array([np.arcsinh((each.totals - best.totals) / sizes) for each in others])
    return np.hstack([x / (np.linalg.norm(x, axis=0).mean() or 1) for x in (shifts, gains)])


def _widths_left(signals: Array, spreads: Array) -> Array:
    """Their sum. A range has two ends, each the root of the allowance from its middle."""
    gram = signals @ signals.swapaxes(1, 2) / (2 * Noise().allowance())
    gram += np.eye(len(spreads)) * (1 + _RIDGE * gram.max(axis=(1, 2), keepdims=True, initial=0))
    variances = (np.linalg.solve(gram, spreads[None]) * spreads).sum(axis=1)
    return np.sqrt(variances.clip(0)).sum(axis=1)
