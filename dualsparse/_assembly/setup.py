"""The part of a problem that takes time to build, and that related problems share."""

from collections.abc import Sequence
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
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.tracking import RegionTracking, SensorTracking
from dualsparse._assembly.visibility import AdjointSolve, Visibility, find_visibility
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import Mass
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
        sites: Sites,
        observe_on: Any,
        thickness: fem.Function | None,
        must_act: Mask,
        kind: type[Cost],
    ) -> None:
        """`must_act` marks the sites whose bounds exclude zero."""
        self._nodes, self._must_act = nodes, must_act
        observation = (
            LocatedSensors(nodes, observe_on)
            if isinstance(observe_on, Sensors)
            else Region(nodes, observe_on, "observe_on", thickness)
        )
        self._domain = Region(nodes, None, "the mesh", thickness)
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
        self.tracking = (
            SensorTracking(observation, free, self._lift)
            if isinstance(observation, LocatedSensors)
            else RegionTracking(observation, assembler, free, self._lift)
        )
        mass = self.tracking.domain_mass
        control = sites.discretized(assembler, self._fixed, must_act, kind, mass)
        self.layout = Layout(
            nodes, sites, observation, free, control.controlled, control.weights, self._lift
        )
        volumes = control.weights if control.E.covers_domain else self._domain.load(1.0, "")[0]
        self.A = SteadyOperator(self._A, At, volumes[free], nodes.V.mesh.topology.dim)
        self.E, self.M = control.E, control.M
        # Masked readings change the operators. These are of the latest that were asked about.
        self._signature: tuple[Operators, Signature] | None = None
        self._visibility: tuple[Operators, Visibility] | None = None

    def controlled(self, must_act: Mask) -> Indices:
        return self.layout.sites.controlled(self._fixed, must_act)

    def new_mass(self, kind: type[Cost]) -> Mass:
        """The M of another cost on these controls. The caller destroys it."""
        assembler = Assembler(self._nodes, ufl.Form([]))
        return self.layout.sites.discretized(assembler, self._fixed, self._must_act, kind, None).M

    @cached_property
    def marks(self) -> Marks:
        return node_marks(self._nodes.ids)

    def signature(self, ops: Operators) -> Signature:
        if self._signature is None or self._signature[0] is not ops:
            self._signature = ops, operator_signature(self.layout, ops, self.marks)
        return self._signature[1]

    def visibility(self, ops: Operators, solve: AdjointSolve) -> Visibility:
        if self._visibility is None or self._visibility[0] is not ops:
            self._visibility = ops, find_visibility(ops, solve)
        return self._visibility[1]

    def explain_failure(self) -> None:
        require_anchored_parts(self._nodes, self._free, self._A)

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
            mass = self.tracking.domain_mass
            load, _ = self._domain.load(source, "source", mass[0] if mass else None)
        return self._lifted_load + load[self._free]

    def destroy(self) -> None:
        for part in (self.A, self.E, self.M, self.tracking):
            part.destroy()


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
