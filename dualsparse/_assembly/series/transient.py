"""From the arguments of `TransientProblem` to a model."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dualsparse._arguments import check_choice, non_negative_number
from dualsparse._assembly.assemble import physics_of
from dualsparse._assembly.candidates import CandidateSites
from dualsparse._assembly.data import Data
from dualsparse._assembly.model import Model
from dualsparse._assembly.nonlinear import NonlinearSetUp
from dualsparse._assembly.sensors import Sensors
from dualsparse._assembly.series import memory, timing
from dualsparse._assembly.series.capacity import assemble_capacity
from dualsparse._assembly.series.clock import require_constant
from dualsparse._assembly.series.conditions import Conditions
from dualsparse._assembly.series.initial import initial_state
from dualsparse._assembly.series.setup import SeriesSetUp, bounds_by_step
from dualsparse._assembly.series.steps import Steps, clock_at
from dualsparse._assembly.state_space import StateSpace
from dualsparse._assembly.steady import SteadySetUp
from dualsparse._discrete import shifts
from dualsparse._discrete.costs import LumpedCost
from dualsparse._discrete.costs.shared import SharedCost
from dualsparse._discrete.equation import Equation
from dualsparse._discrete.functionals import Functionals
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.shifts import MatrixShift, Shift
from dualsparse._discrete.stacked import repeated
from dualsparse._discrete.state import StateSolver, SteadyOperator
from dualsparse._discrete.stepping import SteppingOperator, Sweep
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, global_max, require


class TransientSetUp(SeriesSetUp):
    """One steady set-up serves all steps. Its operator is that of the longest."""

    def __init__(
        self, steady: SteadySetUp, steps: Steps, tracking_weights: Array, C: Shift, start: Array
    ) -> None:
        """C and the initial state are on all unknowns."""
        super().__init__([steady] * len(steps), steps, tracking_weights)
        self._owned_parts = [steady]
        free, lifts = steady.layout.free, [x.lift for x in steps.layouts]
        # A capacity that is not lumped also feels the changes of the Dirichlet values.
        self._stored_loads = {
            k: free.loads(shifts.times(C, before - now))
            for k, (before, now) in enumerate(pairwise([start, *lifts]))
            if not k or (isinstance(C, MatrixShift) and before is not now)
        }

    @property
    def A(self) -> SteppingOperator:
        lengths = self.steps.weights
        return self._stepping([x.A for x in self._parts], np.full_like(lengths, lengths.max()))

    def _stepping(self, blocks: Sequence[SteadyOperator], assembled: Array) -> SteppingOperator:
        """`assembled` are the lengths of the steps that the blocks were made for."""
        C, lengths = self._parts[0].capacities, self.steps.weights
        assert C is not None
        return SteppingOperator(self._comm, blocks, assembled, *C, lengths, self._spare_bytes)

    def with_operator(self, given: Any) -> Self:
        require(
            self._comm,
            not isinstance(given, list | tuple),
            "operator must be one form for all steps. If it changes in time, write it as a "
            "residual form with the clock, and build the problem with unknown=",
        )
        if self.equation is None:
            require_constant(self.layout.nodes, self.steps, operator=given)
        return super().with_operator(given)

    @cached_property
    def equation(self) -> Equation | None:
        steady, steps, lengths = self._parts[0], self.steps, self.steps.weights
        if not isinstance(steady, NonlinearSetUp):
            return None
        assert steady.capacities is not None
        C = steady.capacities[0]
        rates = {length: C * (1 / length) for length in lengths}
        terms = zip(steps.layouts, steps.labels, lengths, strict=True)
        blocks = [steady.block(layout.lift, time, rates[length]) for layout, time, length in terms]
        joined = partial(self._stepping, assembled=lengths)
        return Equation(blocks, lengths, steps.states, joined, C)

    def stacked_load(self, loads: Iterable[Array]) -> Array:
        f = super().stacked_load(loads)
        blocks = self.steps.states.split(f)
        for k, load in self._stored_loads.items():
            blocks[k] += load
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


def assemble_transient(
    space: StateSpace,
    data: Data,
    *,
    times: Any,
    capacity: Any,
    initial: Any,
    clock: fem.Constant | None,
    tracking_weights: Any,
    sparsity: str,
    bcs: Any,
    discretization: str | None,
    **arguments: Any,
) -> Model:
    """The other `arguments` are those of `physics_of`."""
    nodes, comm = space.nodes, space.comm
    times = timing.checked_times(comm, times)
    lengths = timing.step_lengths(times)
    is_linear = arguments["unknown"] is None
    memory.require_room(space, lengths.size, "step", has_own_matrices=not is_linear)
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
    conditions = Conditions(space, bcs, steps)
    names = ["operator"] * is_linear + ["thickness", "control_via", "observe_via"]
    constant = {name: arguments[name] for name in names}
    if isinstance(places := getattr(arguments["control_on"], "places", None), Mapping):
        constant |= {
            f"candidate {name!r}": x for name, x in places.items() if isinstance(x, ufl.Form)
        }
    require_constant(nodes, steps, capacity=capacity, beta=data["beta"], **constant)

    physics = physics_of(space, {**data, "capacity": capacity}, clock, **arguments)
    physics = dataclasses.replace(physics, steps=len(steps))
    sites = physics.sites
    prices = sites.beta(data["beta"])
    lower, upper = bounds_by_step(sites, steps, data["bounds"])
    must_act = np.atleast_2d((lower > 0) | (upper < 0)).any(axis=0)
    C = assemble_capacity(physics, capacity)
    with ExitStack() as temporary:
        temporary.callback(shifts.destroy, C)
        with clock_at(clock, times[0]):
            start = initial_state(physics, initial, capacity)
        set_up: Callable[..., SteadySetUp] = SteadySetUp
        if residual := physics.residual:
            set_up = partial(NonlinearSetUp, time=times[1])
            if not global_max(comm, np.abs(residual.guess)):  # the user has given none
                residual.guess = start
        steady = set_up(
            physics, conditions.at(0), must_act, lambda _: LumpedCost, (C, lengths.max())
        )
        with ExitStack() as on_failure:
            on_failure.callback(steady.destroy)
            steps = dataclasses.replace(steps, layouts=conditions.layouts(steady.layout))
            setup = TransientSetUp(steady, steps, weights, C, start)
            E = repeated(steady.E, steps.states, steps.controls)
            kind: Any = partial(SharedCost, steps=lengths) if sparsity == "shared" else LumpedCost
            model = Model.of(setup, E, partial(kind, alpha=alpha), data, prices, lower, upper)
            on_failure.pop_all()
    return model
