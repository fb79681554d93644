"""The part of a problem that takes time to build, and that related problems share."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.checks import check_form
from dualsparse._assembly.forms import assemble_load
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region, boundary_facets
from dualsparse._assembly.sensors import LocatedSensors, Sensors
from dualsparse._assembly.signature import Marks, Signature, node_marks, operator_signature
from dualsparse._assembly.singularity import require_anchored_parts, require_regular
from dualsparse._discrete.actuation import Actuation, NodalActuation
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import ConsistentMass, LumpedMass, Mass
from dualsparse._discrete.observation import AssembledObservation
from dualsparse._discrete.state import SteadyOperator
from dualsparse._discrete.system import Operators
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, require
from dualsparse._petsc.matrix import Matrix


class SetUp:
    """The assembled operators, their layout, and the loads that data put on them."""

    def __init__(
        self,
        nodes: Nodes,
        operator: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None,
        control: Region,
        observe_on: Any,
        must_act: Mask,
        kind: type[Cost],
    ) -> None:
        """`must_act` marks the nodes whose bounds exclude zero."""
        self._nodes, self._control = nodes, control
        self._observation = observation = (
            LocatedSensors(nodes, observe_on)
            if isinstance(observe_on, Sensors)
            else Region(nodes, observe_on, "observe_on")
        )
        self._domain = control if control.is_domain else Region(nodes, None, "the mesh")
        self._fixed, self._lift = _dirichlet_data(nodes, bcs)
        self._free = free = np.flatnonzero(~self._fixed)
        if not global_sum(nodes.comm, free.size)[0]:
            raise InputError(
                "every node of the mesh lies on the Dirichlet boundary, so no control can change "
                "the state. By default that is the whole boundary, which includes both faces of a "
                "sheet one cell thick; pass bcs= to fix less of it, or refine the mesh"
            )

        assembler = Assembler(nodes, operator)
        self._A, At, self._lifted_load = self._free_operator(assembler.matrix(operator, "operator"))
        self._observed_mass = observation.mass(assembler)
        everywhere = control.is_domain and observation.is_domain
        control_mass = self._observed_mass if everywhere else control.mass(assembler)
        ones = np.ones(nodes.owned)
        weights, observed = (control_mass @ ones) * control.touched, self._observed_mass @ ones
        self._require_free_nodes(control, weights)
        self._require_free_nodes(observation, observed)
        controlled = self.control_nodes(must_act)
        self.layout = Layout(nodes, control, observation, free, controlled, weights, self._lift)

        Mo = self._observed_mass.restricted(free)
        is_alike = everywhere and not global_sum(nodes.comm, controlled.size - free.size)[0]
        M = self._mass(kind, lambda: Mo if is_alike else control_mass.restricted(controlled))
        if not everywhere:
            control_mass.destroy()

        volumes = weights if control.is_domain else self._domain.load(1.0, "")[0]
        rank = int(
            min(global_sum(nodes.comm, np.count_nonzero(observed[free]))[0], observation.rank)
        )
        self.operators = Operators(
            nodes.comm,
            SteadyOperator(self._A, At, volumes[free], nodes.V.mesh.topology.dim),
            self._actuation(),
            AssembledObservation(
                Mo, observed[free], observation.is_domain, observation.of_cells, rank
            ),
            M,
        )

    def control_nodes(self, must_act: Mask) -> Indices:
        return np.flatnonzero(self._control.touched & (~self._fixed | must_act))

    def new_mass(self, kind: type[Cost]) -> Mass:
        """The M of another cost on these control nodes. The caller destroys it."""

        def matrix() -> Matrix:
            full = self._control.mass(Assembler(self._nodes, ufl.Form([])))
            part = full.restricted(self.layout.controlled)
            full.destroy()
            return part

        return self._mass(kind, matrix)

    def _mass(self, kind: type[Cost], matrix: Callable[[], Matrix]) -> Mass:
        comm, W = self._nodes.comm, self.layout.weights[self.layout.controlled]
        if kind.lumps_mass:
            return LumpedMass(comm, W)
        return ConsistentMass(comm, matrix(), W, self._control.gamma())

    def _actuation(self) -> Actuation:
        controlled, region = self.layout.controlled, self._control
        shared = np.flatnonzero(~self._fixed[controlled])
        among_free = np.searchsorted(self._free, controlled[shared])
        shape = controlled.size, self._free.size
        return NodalActuation(
            self._nodes.comm, shape, shared, among_free, region.is_domain, region.of_cells
        )

    @cached_property
    def marks(self) -> Marks:
        return node_marks(self._nodes.ids)

    @cached_property
    def signature(self) -> Signature:
        return operator_signature(self.layout, self.operators, self.marks)

    def explain_failure(self) -> None:
        require_anchored_parts(self._nodes, self._free, self._A)

    def _require_free_nodes(self, region: Region | LocatedSensors, weights: Array) -> None:
        if not region.is_domain and not global_sum(self._nodes.comm, weights[self._free].sum())[0]:
            raise InputError(
                f"{region.name} lies wholly on the Dirichlet boundary, where the state is given. "
                "By default that is the whole boundary; pass bcs= to change it"
            )

    def _free_operator(self, full: Matrix) -> tuple[Matrix, Matrix, Array]:
        """A and Aᵀ on the free nodes, and the load that the Dirichlet values put on them."""
        lifted_load = -(full @ self._lift)[self._free]
        A = full.restricted(self._free)
        full.destroy()
        At = Matrix(A.petsc.transpose(PETSc.Mat()))
        probe = np.random.default_rng(0).uniform(-1, 1, self._free.size)
        skew = np.abs(A @ probe - At @ probe) > 1e-12 * np.abs(A.diagonal())
        if not global_sum(self._nodes.comm, skew.sum())[0]:
            At.destroy()
            At = A
        require_regular(self._nodes, A, At)
        return A, At, lifted_load

    def state_load(self, source: Any) -> Array:
        """f."""
        if source is None:
            return self._lifted_load
        if isinstance(source, ufl.Form):
            with all_or_none(self._nodes.comm):
                if not source.empty():
                    check_form(self._nodes.V, source, "source", arity=1)
            load = assemble_load(self._nodes, source, "source")
            require(self._nodes.comm, np.isfinite(load).all(), "source contains NaN or infinity")
        else:
            mass = self._observed_mass if self._observation.is_domain else None
            load, _ = self._domain.load(source, "source", mass)
        return self._lifted_load + load[self._free]

    def tracking_terms(self, target: Any) -> tuple[Array, float]:
        """g and c."""
        load, square = self._observation.load(target, "target", self._observed_mass)
        lifted = self._observed_mass @ self._lift
        c = square / 2 + global_sum(self._nodes.comm, self._lift @ (lifted / 2 - load))[0]
        return (load - lifted)[self._free], float(c)

    def destroy(self) -> None:
        self.operators.destroy()
        self._observed_mass.destroy()


def _dirichlet_data(nodes: Nodes, bcs: Sequence[fem.DirichletBC] | None) -> tuple[Mask, Array]:
    """Which owned nodes are fixed, and the state's values there."""
    V = nodes.V
    if bcs is None:
        dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V))
        bcs = [fem.dirichletbc(0.0, dofs, V)]
    fixed, values = np.zeros(nodes.local, dtype=bool), np.zeros(nodes.local)
    with all_or_none(nodes.comm):
        for bc in bcs:
            fixed[bc.dof_indices()[0]] = True
            bc.set(values)
    values = values[: nodes.owned]
    require(nodes.comm, np.isfinite(values).all(), "bcs contains NaN or infinity")
    return fixed[: nodes.owned], values
