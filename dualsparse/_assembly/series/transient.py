"""From the arguments of `TransientProblem` to a model."""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from dualsparse._arguments import check_choice, non_negative_number
from dualsparse._assembly.assemble import physics_of
from dualsparse._assembly.candidates import CandidateSites
from dualsparse._assembly.data import Data
from dualsparse._assembly.fields import Field, nodal_values
from dualsparse._assembly.model import Model
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import Sensors
from dualsparse._assembly.series import memory, timing
from dualsparse._assembly.series.clock import require_constant
from dualsparse._assembly.series.conditions import Conditions
from dualsparse._assembly.series.initial import initial_state
from dualsparse._assembly.series.setup import SeriesSetUp, bounds_by_step
from dualsparse._assembly.series.steps import Steps, clock_at
from dualsparse._assembly.steady import Physics, SteadySetUp
from dualsparse._discrete.costs import LumpedCost
from dualsparse._discrete.costs.shared import SharedCost
from dualsparse._discrete.functionals import Functionals
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.stacked import repeated
from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.stepping import SteppingOperator, Sweep
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, global_max, global_sum


class TransientSetUp(SeriesSetUp):
    """One steady set-up serves all steps. Its operator is that of the longest."""

    def __init__(
        self, steady: SteadySetUp, steps: Steps, tracking_weights: Array, initial_load: Array
    ) -> None:
        super().__init__([steady] * len(steps), steps, tracking_weights)
        self._steady, self._initial_load = steady, initial_load

    def stacked_load(self, loads: Iterable[Array]) -> Array:
        f = super().stacked_load(loads)
        f[: self._initial_load.size] += self._initial_load
        return f

    def ramp(self, given: Any) -> Rows:
        """By step, and then by name, so that the order of the candidates does not matter."""
        sites, steps, comm = self.layout.sites, self.steps, self.layout.nodes.comm
        if not isinstance(sites, CandidateSites):
            raise InputError("ramp needs Candidates for control_on, and not a region")
        rates = sites.numbers(given, "ramp", missing=np.inf)
        if (rates < 0).any():
            raise InputError(f"ramp must not be negative, but reaches {rates.min():g}")
        chosen = [j for j in np.argsort(sites.names) if np.isfinite(rates[j])]
        own = sparse.eye_array(rates.size, format="csr")[chosen][:, sites.own]
        differences = sparse.csr_array(np.diff(np.eye(len(steps)), axis=0))
        most = np.outer(steps.weights[1:], rates[chosen]).ravel()
        return dataclasses.replace(
            Rows.free(comm, most.size, sum(steps.states.sizes), self.M.W.size),
            control=Functionals(comm, sparse.csr_array(sparse.kron(differences, own, "coo"))),
            lower=-most,
            upper=most,
        )

    def _response(
        self, adjoint: StateSolver, probes: list[Array], weights: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """By reciprocity, a pulse at the sensor, with Aᵀ, gives the reading for each delay.

        A delay counts for every reading that is late enough. For uneven steps this is approximate.
        """
        assert isinstance(adjoint, Sweep)
        load = np.zeros(len(probes) * probes[0].size)
        load[: probes[0].size] = probes[0]
        forwards = adjoint.in_order(range(len(probes)))
        return forwards.solve(load, accuracy), np.cumsum(weights[::-1])[::-1]

    def destroy(self) -> None:
        self._steady.destroy()


def assemble_transient(
    nodes: Nodes,
    data: Data,
    *,
    times: Any,
    capacity: Field,
    initial: Field,
    clock: fem.Constant | None,
    tracking_weights: Any,
    sparsity: str,
    bcs: Any,
    discretization: str | None,
    **arguments: Any,
) -> Model:
    """The other `arguments` are those of `physics_of`."""
    comm = nodes.comm
    times = timing.checked_times(comm, times)
    lengths = timing.step_lengths(times)
    memory.require_room(nodes, lengths.size, "step")
    if tracking_weights is None:
        has_sensors = isinstance(arguments["observe_on"], Sensors)
        tracking_weights = np.ones_like(lengths) if has_sensors else lengths
    weights = timing.checked_weights(
        comm, tracking_weights, "tracking_weights", lengths.size, "step"
    )
    steps = Steps([], lengths, times[1:], clock)
    with all_or_none(comm):
        alpha = non_negative_number(data["alpha"], "alpha")
        check_choice(sparsity, "sparsity", ("shared", "pointwise"))
        if discretization not in (None, "lumped"):
            raise InputError(
                f"discretization={discretization!r} cannot be combined with time; leave it out"
            )
        timing.check_clock(clock)
    conditions = Conditions(nodes, bcs, steps)
    constant = {name: arguments[name] for name in ("operator", "thickness")}
    require_constant(nodes, steps, capacity=capacity, beta=data["beta"], **constant)

    physics = dataclasses.replace(physics_of(nodes, **arguments), steps=len(steps))
    sites = physics.sites
    prices = sites.beta(data["beta"])
    lower, upper = bounds_by_step(sites, steps, data["bounds"])
    must_act = np.atleast_2d((lower > 0) | (upper < 0)).any(axis=0)
    C = _lumped_capacity(physics, capacity)
    with clock_at(clock, times[0]):
        start = initial_state(physics, initial, capacity)

    steady = SteadySetUp(physics, conditions.at(0), must_act, LumpedCost, C / lengths.max())
    try:
        steps = dataclasses.replace(steps, layouts=conditions.layouts(steady.layout))
        free = steady.layout.free
        setup = TransientSetUp(steady, steps, weights, (C * start)[free])
        spare = memory.spare_bytes(nodes, len(steps))
        A = SteppingOperator(comm, steady.A, C[free], lengths, spare)
        E = repeated(steady.E, steps.states, steps.controls)
        kind: Any = partial(SharedCost, steps=lengths) if sparsity == "shared" else LumpedCost
        return Model.of(setup, A, E, partial(kind, alpha=alpha), data, prices, lower, upper)
    except BaseException:
        steady.destroy()
        raise


def _lumped_capacity(physics: Physics, capacity: Field) -> Array:
    """∫ capacity φ."""
    nodes = physics.nodes
    C = Region(nodes, None, "the mesh", physics.thickness).load(capacity, "capacity")[0]
    at_nodes = nodal_values(nodes, capacity, "capacity", nodes.cells, sign=-1)
    rounding = 1e-12 * global_max(nodes.comm, np.abs(at_nodes))
    least = -global_max(nodes.comm, -at_nodes)
    if least < -rounding or global_sum(nodes.comm, (C < 0).sum())[0]:
        place = f"reaches {least:g}" if least < 0 else "is so between the nodes"
        raise InputError(f"capacity must not be negative, but {place}")
    return C
