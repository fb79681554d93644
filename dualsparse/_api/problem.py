"""The description of a control problem."""

import copy
from collections.abc import Mapping, Sequence
from types import TracebackType
from typing import Any, Self

import ufl
from dolfinx import fem

from dualsparse._api.handle import Handle
from dualsparse._assembly.assemble import assemble
from dualsparse._assembly.candidates import Candidates
from dualsparse._assembly.checks import check_space
from dualsparse._assembly.fields import Field
from dualsparse._assembly.nodal_data import Bounds
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.sensors import Sensors
from dualsparse._driver.workspace import Workspace, free_abandoned_problems
from dualsparse._errors import InputError
from dualsparse._parallel import Array
from dualsparse._profiling import event, single_threaded_blas

type ByName = Mapping[str, Any]

_UNCHANGED: Any = object()


class Problem:
    """Minimise ½‖y − target‖² + α/2 ‖u‖² + ‖βu‖₁ with a(y, v) = (u, v) + ℓ(v) and u in bounds.

    A *field* is a number, a `Constant`, a `Function` in any scalar space on the mesh, a UFL
    expression or a callable `x -> values`. All data are read and assembled here, on every rank
    together; later changes to them have no effect. Use `replace` for new data.

    Args:
        V: a scalar degree-1 Lagrange space, in 2D or 3D.
        target: a field; with `Sensors`, an array of their readings.
        alpha: the weight of the L² cost, positive or zero.
        beta: the weight of the L¹ cost, a non-negative field; with `Candidates`, a number or a
            dict by name.
        bounds: (lower, upper), each a field, None or infinite; with `Candidates`, each a number or
            a dict by name, or one dict of pairs.
        state_bounds: (floor, ceiling) for the state at the nodes, each a field, None or infinite.
        operator: the bilinear form a. Default: the Laplacian.
        source: a field, or the linear form ℓ, which may hold Neumann and Robin data.
        bcs: Dirichlet conditions on the state. Default: zero on the whole boundary.
        control_on: a measure over cells or boundary facets, or `Candidates`. Default: the domain.
        observe_on: such a measure, or `Sensors`.
        thickness: a field that weights every integral but those of your own forms: the depth of a
            plate, or 2πr about an axis.
        discretization: "dual", "nodal" or "lumped". Default: "dual", or "lumped" where only that
            is supported, as with `Candidates`.

    Raises:
        InputError: on every rank, naming the argument.
    """

    @event("Assemble")
    @single_threaded_blas()
    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        target: Field | Sequence[float] | Array,
        alpha: float,
        beta: Field | ByName,
        bounds: Bounds | ByName = None,
        state_bounds: Bounds = None,
        operator: ufl.Form | None = None,
        source: Field | ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        control_on: ufl.Measure | Candidates | None = None,
        observe_on: ufl.Measure | Sensors | None = None,
        thickness: Field | None = None,
        discretization: str | None = None,
    ) -> None:
        check_space(V)
        nodes = Nodes(V)
        free_abandoned_problems(nodes.comm)
        model = assemble(
            nodes,
            target=target,
            alpha=alpha,
            beta=beta,
            bounds=bounds,
            state_bounds=state_bounds,
            operator=operator,
            source=source,
            bcs=bcs,
            control_on=control_on,
            observe_on=observe_on,
            thickness=thickness,
            discretization=discretization,
        )
        workspace = Workspace(model.system.operators, model.setup.explain_failure)
        self._handle, self._beta = Handle(model, workspace), beta

    @property
    def V(self) -> fem.FunctionSpace:
        return self._handle.model.layout.nodes.V

    @property
    def alpha(self) -> float:
        return self._handle.model.system.cost.alpha

    @property
    def beta(self) -> Field | ByName:
        """As it was given."""
        return self._beta

    @property
    def discretization(self) -> str:
        return self._handle.model.system.cost.name

    @single_threaded_blas()
    def replace(
        self,
        *,
        target: Field | Sequence[float] | Array = _UNCHANGED,
        source: Field | ufl.Form | None = _UNCHANGED,
        alpha: float = _UNCHANGED,
        beta: Field | ByName = _UNCHANGED,
        bounds: Bounds | ByName = _UNCHANGED,
        state_bounds: Bounds = _UNCHANGED,
    ) -> Self:
        """A problem with other data that shares this one's matrices and linear solvers."""
        given = {"target": target, "source": source, "alpha": alpha, "beta": beta, "bounds": bounds}
        given["state_bounds"] = state_bounds
        data = {name: value for name, value in given.items() if value is not _UNCHANGED}
        new = copy.copy(self)
        vars(new).update(_handle=self._handle.replace(**data), _beta=data.get("beta", self._beta))
        return new

    def beta_max(
        self, *, shape: Field | ByName | None = None, petsc_options: Mapping[str, Any] | None = None
    ) -> float:
        """The constant β from which on the control is zero; infinite if any bounds exclude zero.

        It is the largest |p| of the uncontrolled problem over the control nodes, counting only the
        signs that the bounds allow. With a `shape`, it is the level for β = level × shape.
        """
        handle = handle_of(self)
        return handle.beta_max(petsc_options, handle.model.shape(shape))

    def visibility(self, *, petsc_options: Mapping[str, Any] | None = None) -> fem.Function:
        """The norm of what a unit source at each node does to the sensors, with their weights.

        It takes one adjoint solve a sensor, to about three digits, and is then kept.
        """
        layout, found = self._handle.model.layout, self._handle.visibility(petsc_options)
        return layout.nodes.function(layout.from_free(found.of_nodes), "visibility")

    def close(self) -> None:
        """Free the PETSc objects, which are shared with the problems made by `replace`.

        Solutions stay usable. Call it on every rank, or use the problem in a `with` statement.
        """
        self._handle.workspace.close()
        self._handle.model.setup.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        mesh = self.V.mesh
        beta = f"{self._beta:g}" if isinstance(self._beta, float | int) else "a field"
        return (
            f"<Problem: {self.V.dofmap.index_map.size_global} nodes on {mesh.topology.cell_name()} "
            f"cells, {self.discretization}, alpha {self.alpha:g}, beta {beta}>"
        )


def handle_of(problem: Any) -> Handle:
    """What stands behind a problem that a user has passed."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a dualsparse.Problem, not {type(problem).__name__}")
    handle = problem._handle  # noqa: SLF001
    handle.workspace.require_open()
    return handle
