"""The part of a problem that takes time to build, and that related problems share."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._errors import InputError
from dualsparse._matrix import Matrix, diagonal_matrix
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, require
from dualsparse._problem.assembly import Assembler
from dualsparse._problem.checks import check_form
from dualsparse._problem.forms import assemble_load
from dualsparse._problem.nodes import Nodes
from dualsparse._problem.regions import Region, boundary_facets
from dualsparse._problem.sensors import LocatedSensors, Sensors
from dualsparse._problem.singularity import require_regular
from dualsparse._system import Operators


class SetUp:
    """The assembled matrices, and the way from all nodes to the free and the control nodes."""

    def __init__(
        self,
        nodes: Nodes,
        operator: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None,
        control: Region,
        observe_on: Any,
        must_act: Mask,
        discretization: str,
    ) -> None:
        """`must_act` marks the nodes whose bounds exclude zero."""
        self.nodes, self.control = nodes, control
        self.observation = (
            LocatedSensors(nodes, observe_on)
            if isinstance(observe_on, Sensors)
            else Region(nodes, observe_on, "observe_on")
        )
        self._domain = control if control.is_domain else Region(nodes, None, "the mesh")
        self._fixed, self.lift = _dirichlet_data(nodes, bcs)
        self.free = np.flatnonzero(~self._fixed)
        if not global_sum(nodes.comm, self.free.size)[0]:
            raise InputError(
                "every node of the mesh lies on the Dirichlet boundary, so no control can change "
                "the state. By default that is the whole boundary, which includes both faces of a "
                "sheet one cell thick; pass bcs= to fix less of it, or refine the mesh"
            )

        assembler = Assembler(nodes, operator)
        A, At, self._lifted_load = self._free_operator(assembler.matrix(operator, "operator"))
        self._observed_mass = self.observation.mass(assembler)
        everywhere = control.is_domain and self.observation.is_domain
        control_mass = self._observed_mass if everywhere else control.mass(assembler)
        ones = np.ones(nodes.owned)
        self.weights = (
            control_mass @ ones
        ) * control.touched  # ∫φ over the control region, on all nodes
        observed_weights = self._observed_mass @ ones
        self.controlled = self.control_nodes(must_act)
        for region, weights in ((control, self.weights), (self.observation, observed_weights)):
            self._require_free_nodes(region, weights)

        Mo, W = self._observed_mass.restricted(self.free), self.weights[self.controlled]
        if discretization == "lumped":
            M = Matrix(diagonal_matrix(nodes.comm, W))
        elif everywhere and not global_sum(nodes.comm, self.controlled.size - self.free.size)[0]:
            M = Mo
        else:
            M = control_mass.restricted(self.controlled)
        if not everywhere:
            control_mass.destroy()

        shared_control = np.flatnonzero(~self._fixed[self.controlled])
        self.operators = Operators(
            comm=nodes.comm,
            discretization=discretization,
            dimension=nodes.V.mesh.topology.dim,
            A=A,
            At=At,
            Mo=Mo,
            M=M,
            W=W,
            gamma=1.0 if discretization == "lumped" else control.gamma(),
            shared_free=np.searchsorted(self.free, self.controlled[shared_control]),
            shared_control=shared_control,
            volumes=(self.weights if control.is_domain else self._domain.load(1.0, "")[0])[
                self.free
            ],
            Wo=observed_weights[self.free],
            observes_cells=self.observation.of_cells,
            controls_cells=control.of_cells,
            everywhere=everywhere,
        )

    def control_nodes(self, must_act: Mask) -> Indices:
        return np.flatnonzero(self.control.touched & (~self._fixed | must_act))

    def _require_free_nodes(self, region: Region | LocatedSensors, weights: Array) -> None:
        if not region.is_domain and not global_sum(self.nodes.comm, weights[self.free].sum())[0]:
            raise InputError(
                f"{region.name} lies wholly on the Dirichlet boundary, where the state is given. "
                "By default that is the whole boundary; pass bcs= to change it"
            )

    def _free_operator(self, full: Matrix) -> tuple[Matrix, Matrix, Array]:
        """A and Aᵀ on the free nodes, and the load that the Dirichlet values put on them."""
        lifted_load = -(full @ self.lift)[self.free]
        A = full.restricted(self.free)
        full.destroy()
        At = Matrix(A.petsc.transpose(PETSc.Mat()))
        probe = np.random.default_rng(0).uniform(-1, 1, self.free.size)
        skew = np.abs(A @ probe - At @ probe) > 1e-12 * np.abs(A.diagonal())
        if not global_sum(self.nodes.comm, skew.sum())[0]:
            At.destroy()
            At = A
        require_regular(self.nodes, A, At)
        return A, At, lifted_load

    def state_load(self, source: Any) -> Array:
        """f."""
        if source is None:
            return self._lifted_load
        if isinstance(source, ufl.Form):
            with all_or_none(self.nodes.comm):
                if not source.empty():
                    check_form(self.nodes.V, source, "source", arity=1)
            load = assemble_load(self.nodes, source, "source")
            require(self.nodes.comm, np.isfinite(load).all(), "source contains NaN or infinity")
        else:
            mass = self._observed_mass if self.observation.is_domain else None
            load, _ = self._domain.load(source, "source", mass)
        return self._lifted_load + load[self.free]

    def tracking_terms(self, target: Any) -> tuple[Array, float]:
        """g and c."""
        load, square = self.observation.load(target, "target", self._observed_mass)
        lifted = self._observed_mass @ self.lift
        c = square / 2 + global_sum(self.nodes.comm, self.lift @ (lifted / 2 - load))[0]
        return (load - lifted)[self.free], float(c)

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
