"""The set-up of one steady equation."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.checks import check_form
from dualsparse._assembly.constraint import Constraint, steady_row
from dualsparse._assembly.floating import FloatingTracking, Ground
from dualsparse._assembly.forms import assemble_load
from dualsparse._assembly.free import Free
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.moments import moments
from dualsparse._assembly.operator_matrix import accurate, row_sums, transposed
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._assembly.residual import Residual, linear_operator
from dualsparse._assembly.sensors import LocatedSensors, Sensors
from dualsparse._assembly.setup import SetUp
from dualsparse._assembly.singularity import (
    UP_TO_A_CONSTANT,
    floating_variable,
    require_anchored_parts,
)
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.state_bounds import nodal_state_bounds
from dualsparse._assembly.state_space import StateSpace
from dualsparse._assembly.tracking import (
    RegionTracking,
    SensorTracking,
    Tracked,
    Tracking,
    require_seen,
    snapshot,
)
from dualsparse._assembly.visibility import sensors_of
from dualsparse._discrete import shifts
from dualsparse._discrete.constraints import NET_LOAD, StateBounds
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.observation import NoObservation, Observation
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.shifts import Shift, lumped
from dualsparse._discrete.state import StateSolver, SteadyOperator
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, require
from dualsparse._petsc.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Physics:
    """What a problem is about, checked but not yet assembled."""

    space: StateSpace
    operator: ufl.Form
    sites: Sites
    observe_on: Any
    observed: Quantity
    thickness: fem.Function | None
    residual: Residual | None  # of a nonlinear state; `operator` is then its derivative
    steps: int | None = None  # in time


class SteadySetUp(SetUp):
    """The assembled operators, their layout, and the loads that data put on them."""

    def __init__(
        self,
        physics: Physics,
        dirichlet: tuple[Mask, Array],
        must_act: Mask,
        kind: Callable[[list[str]], type[Cost]],
        capacity: tuple[Shift, float] | None = None,
    ) -> None:
        """`dirichlet` has the fixed unknowns and the values there. `must_act` marks the sites whose
        bounds exclude zero. `kind` takes any further features that need "lumped". In time, A is the
        operator plus a `capacity` over the length of a step."""
        space, operator, sites, observe_on, observed, thickness, _, steps = vars(physics).values()
        self._space, self._must_act, self._thickness = space, must_act, thickness
        observation = (
            LocatedSensors(observed, observe_on, steps)
            if isinstance(observe_on, Sensors)
            else Region(space.nodes, observe_on, "observe_on", thickness)
        )
        self._domain = Region(space.nodes, None, "the mesh", thickness)
        self._fixed, lift = dirichlet
        if not global_sum(space.comm, (~self._fixed).sum())[0]:
            raise InputError(
                "every node of the mesh lies on the Dirichlet boundary, so no control can change "
                "the state. By default that is the whole boundary, which includes both faces of a "
                "sheet one cell thick; pass bcs= to fix less of it, or refine the mesh"
            )
        assembler, full = self._assembled(operator)
        added = lumped(capacity[0]) / capacity[1] if capacity else 0.0
        self._free = free = Free.of(space, self._fixed, full, added)
        self._rate: Shift | None = None
        self.capacities: tuple[Shift, Shift] | None = None  # on the free unknowns; C and Cᵀ
        if capacity:
            C = free.shift(capacity[0])
            self.capacities, self._rate = (C, shifts.transposed(C)), C * (1 / capacity[1])
        A, At = self._on_free_unknowns(full, lift)
        self.has_free_constant = self._ground is not None
        self.kind = kind(["an operator that leaves a constant free"] * self.has_free_constant)

        self.tracking: Tracking = (
            SensorTracking(observation, free)
            if isinstance(observation, LocatedSensors)
            else RegionTracking(observation, observed, assembler, free)
        )
        nothing = np.zeros(free.size)
        self.untracked = Tracked(NoObservation(space.comm, nothing), nothing, 0.0, 0.0, None)
        if self._ground:
            self.tracking = FloatingTracking(self.tracking, self._ground)
            self.untracked = self._ground.centred(self.untracked)
        control = sites.discretized(assembler, free, must_act, self.kind, self.tracking.domain_mass)
        self.layout = Layout(
            free, sites, observation, observed, control.controlled, control.weights, lift
        )
        self._volumes = control.weights if control.E.covers_domain else self._shares_of_domain()
        sum_rows = partial(row_sums, operator, free, A, self._rate)
        dimension = space.V.mesh.topology.dim
        self._A = SteadyOperator(
            A, At, self._volumes[free.indices], dimension, sum_rows, free.structure()
        )
        self.E, self.M = control.E, control.M
        self._has_net_load = self._takes_net_load()
        self._borrows = False

    @property
    def A(self) -> SteadyOperator:
        return self._A

    @property
    def volumes(self) -> Array:
        return self._volumes

    def with_operator(self, given: Any) -> Self:
        new = copy.copy(self)
        new._take_operator(given)  # noqa: SLF001
        return new

    def _take_operator(self, given: Any) -> None:
        operator, self._borrows = self._read_operator(given), True
        A, At = self._on_free_unknowns(self._assembled(operator)[1], self.layout.lift)
        sum_rows = partial(row_sums, operator, self._free, A, self._rate)
        self._A = dataclasses.replace(self._A, matrix=A, transpose=At, sum_rows=sum_rows)
        is_floating = self._ground is not None
        if (is_floating, self._takes_net_load()) != (self.has_free_constant, self._has_net_load):
            self.destroy()
            raise InputError(
                "this operator differs from the old one in whether it leaves a constant free, or "
                "in whether the loads must then sum to zero; build a new problem"
            )

    def _read_operator(self, given: Any) -> ufl.Form:
        return linear_operator(self._space, given, self._thickness)

    def _on_free_unknowns(self, full: Matrix, lift: Array) -> tuple[Matrix, Matrix]:
        """A and Aᵀ. It takes over the `full` matrix."""
        self._full, self._lifted_load = full, -self._free.loads(full @ lift)
        A = self._free.operator(full, self._rate)
        if self._rate is None:  # only in time can the Dirichlet values change
            full.destroy()
        At = transposed(A)
        self._ground = self._grounded(A, At)
        return accurate(self._space, A, At)

    def _takes_net_load(self) -> bool:
        return bool(self._ground and self._ground.takes_load_from(self.E, self.M.W))

    def _assembled(self, operator: ufl.Form) -> tuple[Assembler, Matrix]:
        assembler = Assembler(self._space, operator)
        return assembler, assembler.matrix(operator, "operator")

    def _grounded(self, A: Matrix, At: Matrix) -> Ground | None:
        """If A leaves a constant free, this ties it and its transpose to ground."""
        space = self._space
        if (variable := floating_variable(self._free, A, At)) is None:
            return None
        if self._rate is not None:
            raise InputError(UP_TO_A_CONSTANT)
        indicator = space.indicator(variable)
        integrals = moments(self._domain, Quantity(space), 1.0, "the mesh")[0] * indicator
        ground = Ground(self._free, A, At, indicator, integrals)
        for matrix in dict.fromkeys((A, At)):
            matrix.add_to_diagonal(ground.conductance)
        return ground

    def _shares_of_domain(self) -> Array:
        """They are positive. Above degree 1, ∫φ may be zero or negative."""
        space = self._space
        if space.is_nodal:
            return self._domain.load(1.0, "")[0]
        unknowns = space.of_cells[self._domain.cells]
        shares = (
            self._domain.basis_integrals().sum(axis=1).repeat(unknowns.shape[1]) / unknowns.shape[1]
        )
        return space.summed(np.bincount(unknowns.ravel(), shares, space.local))

    @property
    def frame(self) -> Layout:
        return self.layout

    def tracked(self, target: Any, known: Observation | None) -> Tracked:
        if target is None:
            return self.untracked
        found = self.tracking.tracked(snapshot(target), known, self.layout.lift, 0)
        return require_seen(self._space.comm, found)

    def bounds(self, given: Any) -> tuple[Array, Array]:
        return self.layout.sites.bounds(given)

    def state_bounds(self, given: Any) -> StateBounds:
        return self.checked_bounds(nodal_state_bounds(self.layout, given))

    def checked_bounds(self, bounds: StateBounds) -> StateBounds:
        if self._ground:
            self._ground.require_unbounded(int(bounds.limited.sum()))
        return bounds

    def rows(self, name: str, constraint: Constraint) -> Rows:
        return self.checked_rows(name, steady_row(self.layout, name, constraint))

    def checked_rows(self, name: str, rows: Rows) -> Rows:
        if self._ground:
            self._ground.require_differences(name, rows)
        return rows

    def implied_rows(self) -> dict[str, Rows]:
        if self._ground and self._has_net_load:
            return {NET_LOAD: self._ground.net_load(self.M.W.size)}
        return {}

    def control(self, given: Any, name: str) -> Array:
        return self.layout.sites.control(given, name)

    def controlled(self, must_act: Mask) -> Indices:
        return self.layout.sites.controlled(self._fixed, must_act)

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        return self.tracking.noise_moments(Mo, noise) if Mo.rank else (0.0, 0.0)

    def responses(self, Mo: Observation, adjoint: StateSolver, accuracy: float) -> Iterator[Array]:
        weights = (sensors := sensors_of(Mo)).sensor_weights
        read = np.flatnonzero(weights).tolist()

        def load(number: int) -> Array:
            return np.sqrt(weights[read[number]]) * sensors.probe(read[number])

        return adjoint.solve_each(load, range(len(read)), accuracy)

    def own(self, answer: Answer, tracked: Tracked) -> Answer:
        return answer

    def as_start(self, answer: Answer) -> Answer:
        if answer.fields.state.ndim > 1:
            raise InputError("start is a Series, and this problem is steady")
        return answer

    def with_new_sparse_control(self, answer: Answer) -> Answer:
        """The answer, with the sparse control that its own cost makes of its control."""
        controls, controlled = answer.controls, self.layout.controlled
        kind = DISCRETIZATIONS[answer.report.discretization]
        assembler = Assembler(self._space, ufl.Form([]))
        M = self.layout.sites.discretized(assembler, self._free, self._must_act, kind, None).M
        data = (values[controlled] for values in (controls.beta, controls.lower, controls.upper))
        cost, sparse = kind(M, answer.report.alpha, *data), controls.control.copy()
        sparse[controlled] = cost.sparse(controls.control[controlled], controls.lam[controlled])
        M.destroy()
        fields = dataclasses.replace(answer.fields, sparse_control=sparse)
        controls = dataclasses.replace(controls, sparse_control=sparse)
        return dataclasses.replace(answer, fields=fields, controls=controls)

    def explain_failure(self) -> None:
        require_anchored_parts(self._free, self._A.matrix)

    def state_load(self, source: Any, lift: Array | None = None) -> Array:
        """With other Dirichlet values, if there is a `lift`."""
        f = self._lifted_load
        if lift is not None and lift is not self.layout.lift:
            f = -self._free.loads(self._full @ lift)
        if source is not None:
            f = f + self._source_load(source)
        return self._ground.balanced(f) if self._ground and not self._has_net_load else f

    def _source_load(self, source: Any) -> Array:
        if isinstance(source, ufl.Form):
            with all_or_none(self._space.comm):
                if not source.empty():
                    check_form(self._space.V, source, "source", arity=1)
            load = assemble_load(self._space, source, "source")
            require(self._space.comm, np.isfinite(load).all(), "source contains NaN or infinity")
        else:
            mass = self.tracking.domain_mass
            load, _ = moments(
                self._domain, Quantity(self._space), source, "source", mass and mass[0]
            )
        return self._free.loads(load)

    def destroy(self) -> None:
        self._A.destroy()
        self._full.destroy()
        if self._borrows:
            return
        for part in (self.E, self.M, self.tracking):
            part.destroy()
        for capacity in self.capacities or ():
            shifts.destroy(capacity)
