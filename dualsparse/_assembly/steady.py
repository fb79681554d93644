"""The set-up of one steady equation."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.checks import check_form
from dualsparse._assembly.constraint import Constraint, steady_row
from dualsparse._assembly.forms import assemble_load
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors, Sensors
from dualsparse._assembly.setup import SetUp
from dualsparse._assembly.singularity import require_anchored_parts, require_regular
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.state_bounds import nodal_state_bounds
from dualsparse._assembly.tracking import (
    RegionTracking,
    SensorTracking,
    Tracked,
    require_seen,
    snapshot,
)
from dualsparse._assembly.visibility import sensors_of
from dualsparse._discrete.constraints import StateBounds
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.observation import NoObservation, Observation
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.state import StateSolver, SteadyOperator
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, require
from dualsparse._petsc.matrix import Matrix

_ROUNDING = 1e-12  # of an entry of A, as a share of its row's diagonal


@dataclass(frozen=True, eq=False)
class Physics:
    """What a problem is about, checked but not yet assembled."""

    nodes: Nodes
    operator: ufl.Form
    sites: Sites
    observe_on: Any
    thickness: fem.Function | None
    steps: int | None = None  # in time


class SteadySetUp(SetUp):
    """The assembled operators, their layout, and the loads that data put on them."""

    def __init__(
        self,
        physics: Physics,
        dirichlet: tuple[Mask, Array],
        must_act: Mask,
        kind: type[Cost],
        rate: Array | None = None,
    ) -> None:
        """`dirichlet` has the fixed nodes and the values there. `must_act` marks the sites whose
        bounds exclude zero. `rate` is added to A's diagonal."""
        nodes, operator, sites, observe_on, thickness, steps = vars(physics).values()
        self._nodes, self._must_act = nodes, must_act
        observation = (
            LocatedSensors(nodes, observe_on, steps)
            if isinstance(observe_on, Sensors)
            else Region(nodes, observe_on, "observe_on", thickness)
        )
        self._domain = Region(nodes, None, "the mesh", thickness)
        self._fixed, lift = dirichlet
        self._free = free = np.flatnonzero(~self._fixed)
        if not global_sum(nodes.comm, free.size)[0]:
            raise InputError(
                "every node of the mesh lies on the Dirichlet boundary, so no control can change "
                "the state. By default that is the whole boundary, which includes both faces of a "
                "sheet one cell thick; pass bcs= to fix less of it, or refine the mesh"
            )

        assembler = Assembler(nodes, operator)
        full = assembler.matrix(operator, "operator")
        self._lifted_load = -(full @ lift)[free]
        self._A = full.restricted(free)
        self._full = full  # only in time can the Dirichlet values change
        if rate is None:
            full.destroy()
        else:
            self._A.add_to_diagonal(rate[free])
        At = self._checked_transpose(self._A)
        self.tracking = (
            SensorTracking(observation, free)
            if isinstance(observation, LocatedSensors)
            else RegionTracking(observation, assembler, free)
        )
        mass = self.tracking.domain_mass
        control = sites.discretized(assembler, self._fixed, must_act, kind, mass)
        self.layout = Layout(
            nodes, sites, observation, free, control.controlled, control.weights, lift
        )
        volumes = control.weights if control.E.covers_domain else self._domain.load(1.0, "")[0]
        sum_rows = partial(_row_sums, nodes, operator, free, self._A, rate)
        self.A = SteadyOperator(self._A, At, volumes[free], nodes.V.mesh.topology.dim, sum_rows)
        self.E, self.M = control.E, control.M
        nothing = np.zeros(free.size)
        self.untracked = Tracked(NoObservation(nodes.comm, nothing), nothing, 0.0, 0.0, None)

    @property
    def frame(self) -> Layout:
        return self.layout

    def tracked(self, target: Any, known: Observation | None) -> Tracked:
        if target is None:
            return self.untracked
        found = self.tracking.tracked(snapshot(target), known, self.layout.lift, 0)
        return require_seen(self._nodes.comm, found)

    def bounds(self, given: Any) -> tuple[Array, Array]:
        return self.layout.sites.bounds(given)

    def state_bounds(self, given: Any) -> StateBounds:
        return nodal_state_bounds(self.layout, given)

    def rows(self, name: str, constraint: Constraint) -> Rows:
        return steady_row(self.layout, name, constraint)

    def control(self, given: Any) -> Array:
        return self.layout.sites.control(given)

    def controlled(self, must_act: Mask) -> Indices:
        return self.layout.sites.controlled(self._fixed, must_act)

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        return self.tracking.noise_moments(Mo, noise) if Mo.rank else (0.0, 0.0)

    def responses(self, Mo: Observation, adjoint: StateSolver, accuracy: float) -> Iterator[Array]:
        weights = (sensors := sensors_of(Mo)).sensor_weights
        for sensor in np.flatnonzero(weights).tolist():
            yield adjoint.solve(np.sqrt(weights[sensor]) * sensors.probe(sensor), accuracy)

    def own(self, answer: Answer) -> Answer:
        return answer

    def as_start(self, answer: Answer) -> Answer:
        if answer.fields.state.ndim > 1:
            raise InputError("start is a Series, and this problem is steady")
        return answer

    def with_new_sparse_control(self, answer: Answer) -> Answer:
        """The answer, with the sparse control that its own cost makes of its control."""
        controls, controlled = answer.controls, self.layout.controlled
        kind = DISCRETIZATIONS[answer.report.discretization]
        assembler = Assembler(self._nodes, ufl.Form([]))
        M = self.layout.sites.discretized(assembler, self._fixed, self._must_act, kind, None).M
        data = (values[controlled] for values in (controls.beta, controls.lower, controls.upper))
        cost, sparse = kind(M, answer.report.alpha, *data), controls.control.copy()
        sparse[controlled] = cost.sparse(controls.control[controlled], controls.lam[controlled])
        M.destroy()
        fields = dataclasses.replace(answer.fields, sparse_control=sparse)
        controls = dataclasses.replace(controls, sparse_control=sparse)
        return dataclasses.replace(answer, fields=fields, controls=controls)

    def explain_failure(self) -> None:
        require_anchored_parts(self._nodes, self._free, self._A)

    def _checked_transpose(self, A: Matrix) -> Matrix:
        """A itself if it is symmetric."""
        At = Matrix(A.petsc.transpose(PETSc.Mat()))
        probe = np.random.default_rng(0).uniform(-1, 1, self._free.size)
        skew = np.abs(A @ probe - At @ probe) > _ROUNDING * np.abs(A.diagonal())
        if not global_sum(self._nodes.comm, skew.sum())[0]:
            At.destroy()
            At = A
        require_regular(self._nodes, A, At)
        return At

    def state_load(self, source: Any, lift: Array | None = None) -> Array:
        """With other Dirichlet values, if there is a `lift`."""
        lifted_load = self._lifted_load
        if lift is not None and lift is not self.layout.lift:
            lifted_load = -(self._full @ lift)[self._free]
        if source is None:
            return lifted_load
        if isinstance(source, ufl.Form):
            with all_or_none(self._nodes.comm):
                if not source.empty():
                    check_form(self._nodes.V, source, "source", arity=1)
            load = assemble_load(self._nodes, source, "source")
            require(self._nodes.comm, np.isfinite(load).all(), "source contains NaN or infinity")
        else:
            mass = self.tracking.domain_mass
            load, _ = self._domain.load(source, "source", mass[0] if mass else None)
        return lifted_load + load[self._free]

    def destroy(self) -> None:
        for part in (self.A, self.E, self.M, self.tracking, self._full):
            part.destroy()


def _row_sums(
    nodes: Nodes, operator: ufl.Form, free: Indices, A: Matrix, rate: Array | None
) -> Array:
    """From the form, in which the gradient of a constant is zero. It differs by more than rounding
    next to fixed nodes, and wherever its coefficients have changed since. There A counts."""
    ones = fem.Function(nodes.V)
    ones.x.array[:] = 1
    exact = assemble_load(nodes, ufl.action(operator, ones), "operator")
    exact, rounded = (exact if rate is None else exact + rate)[free], A @ np.ones(free.size)
    return np.where(np.abs(exact - rounded) <= _ROUNDING * np.abs(A.diagonal()), exact, rounded)
