"""The description of a control problem."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from types import TracebackType
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, require
from dualsparse._problem import checks
from dualsparse._problem.fields import Field, nodal_values
from dualsparse._problem.nodes import Nodes
from dualsparse._problem.regions import Region
from dualsparse._problem.sensors import Sensors
from dualsparse._problem.setup import SetUp
from dualsparse._problem.workspace import Workspace, free_abandoned_problems
from dualsparse._profiling import event, single_threaded_blas
from dualsparse._system import System
from dualsparse._zero_control import threshold

DISCRETIZATIONS = ("dual", "nodal", "lumped")

type Bounds = tuple[Field | None, Field | None] | None

_UNCHANGED: Any = object()


class Problem:
    """Minimise ½‖y − target‖² + α/2 ‖u‖² + ‖βu‖₁ with a(y, v) = (u, v) + ℓ(v) and u in bounds.

    A *field* is a number, a `Constant`, a `Function` in any scalar space on the mesh, a UFL
    expression or a callable `x -> values`. All data are read and assembled here, on every rank
    together; later changes to them have no effect. Use `replace` for new data.

    Args:
        V: a scalar degree-1 Lagrange space, in 2D or 3D.
        target: a field; with `Sensors`, an array of their readings.
        alpha: the weight of the L² cost, positive.
        beta: the weight of the L¹ cost, a non-negative field.
        bounds: (lower, upper), each a field, None or infinite.
        operator: the bilinear form a. Default: the Laplacian.
        source: a field, or the linear form ℓ, which may hold Neumann and Robin data.
        bcs: Dirichlet conditions on the state. Default: zero on the whole boundary.
        control_on: a measure over cells or boundary facets. Default: the domain.
        observe_on: the same, or `Sensors`.
        discretization: "dual", "nodal" or "lumped".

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
        beta: Field,
        bounds: Bounds = None,
        operator: ufl.Form | None = None,
        source: Field | ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        control_on: ufl.Measure | None = None,
        observe_on: ufl.Measure | Sensors | None = None,
        discretization: str = "dual",
    ) -> None:
        checks.check_space(V)
        nodes = Nodes(V)
        free_abandoned_problems(nodes.comm)
        with all_or_none(nodes.comm):
            alpha = checks.positive_number(alpha, "alpha")
            checks.check_choice(discretization, "discretization", DISCRETIZATIONS)
            if operator is None:
                y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
                operator = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
            else:
                checks.check_form(V, operator, "operator", arity=2)
            checks.check_conditions(V, [] if bcs is None else bcs)
        control = Region(nodes, control_on, "control_on")
        nodal_beta = _nodal_beta(control, beta)
        lower, upper = _nodal_bounds(control, bounds)

        must_act = (lower > 0) | (upper < 0)
        setup = SetUp(nodes, operator, bcs, control, observe_on, must_act, discretization)
        self._workspace = Workspace(setup)
        try:
            f, (g, c) = setup.state_load(source), setup.tracking_terms(target)
        except BaseException:
            self.close()
            raise
        kept = setup.controlled
        self._system = System(
            setup.operators, f, g, c, alpha, nodal_beta[kept], lower[kept], upper[kept]
        )
        self._target, self._beta = _snapshot(target), beta
        self._nodal = {"beta": nodal_beta, "lower": lower, "upper": upper}

    @property
    def V(self) -> fem.FunctionSpace:
        return self._setup.nodes.V

    @property
    def alpha(self) -> float:
        return self._system.alpha

    @property
    def beta(self) -> Field:
        """As it was given."""
        return self._beta

    @property
    def discretization(self) -> str:
        return self._system.operators.discretization

    @property
    def _setup(self) -> SetUp:
        return self._workspace.setup

    @single_threaded_blas()
    def replace(
        self,
        *,
        target: Field | Sequence[float] | Array = _UNCHANGED,
        source: Field | ufl.Form | None = _UNCHANGED,
        alpha: float = _UNCHANGED,
        beta: Field = _UNCHANGED,
        bounds: Bounds = _UNCHANGED,
    ) -> Self:
        """A problem with other data that shares this one's matrices and linear solvers."""
        self._workspace.require_open()
        setup, new = self._setup, copy.copy(self)
        changes: dict[str, Any] = {}
        nodal: dict[str, Array] = {}
        if alpha is not _UNCHANGED:
            with all_or_none(setup.nodes.comm):
                changes["alpha"] = checks.positive_number(alpha, "alpha")
        if beta is not _UNCHANGED:
            new._beta, nodal["beta"] = beta, _nodal_beta(setup.control, beta)
        if bounds is not _UNCHANGED:
            lower, upper = _nodal_bounds(setup.control, bounds)
            require(
                setup.nodes.comm,
                np.array_equal(setup.control_nodes((lower > 0) | (upper < 0)), setup.controlled),
                "these bounds differ from the old ones in whether they allow zero on the Dirichlet "
                "boundary, which changes the control nodes; build a new Problem",
            )
            nodal |= {"lower": lower, "upper": upper}
        if source is not _UNCHANGED:
            changes["f"] = setup.state_load(source)
        if target is not _UNCHANGED:
            new._target = _snapshot(target)
            changes["g"], changes["c"] = setup.tracking_terms(target)
        changes |= {name: values[setup.controlled] for name, values in nodal.items()}
        new._nodal = self._nodal | nodal
        new._system = dataclasses.replace(self._system, **changes)
        return new

    @single_threaded_blas()
    def beta_max(self, *, petsc_options: Mapping[str, Any] | None = None) -> float:
        """The constant β from which on the control is zero; infinite if the bounds exclude zero.

        It is the largest |p| of the uncontrolled problem over the control nodes, counting only the
        signs that the bounds allow.
        """
        uncontrolled = partial(self._workspace.uncontrolled, self._system)
        return threshold(self._system, self._workspace.with_solvers(petsc_options, uncontrolled).p)

    def close(self) -> None:
        """Free the PETSc objects, which are shared with the problems made by `replace`.

        Solutions stay usable. Call it on every rank, or use the problem in a `with` statement.
        """
        self._workspace.close()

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


def _snapshot(target: Any) -> Any:
    """Kept for pictures; users often refill one Function or array for the next problem."""
    return target.copy() if isinstance(target, fem.Function | np.ndarray | list) else target


def _nodal_beta(control: Region, beta: Field) -> Array:
    values = nodal_values(control.nodes, beta, "beta", control.cells)
    with all_or_none(control.nodes.comm):
        used = values[control.touched]
        if (wrong := (used < 0) | np.isinf(used)).any():
            raise InputError(f"beta must be finite and not negative, but reaches {used[wrong][0]}")
    return values


def _nodal_bounds(control: Region, bounds: Bounds) -> tuple[Array, Array]:
    nodes = control.nodes
    with all_or_none(nodes.comm):
        lower_field, upper_field = checks.split_bounds(bounds)
    lower = nodal_values(nodes, lower_field, "the lower of the bounds", control.cells)
    upper = nodal_values(nodes, upper_field, "the upper of the bounds", control.cells, sign=-1)
    with all_or_none(nodes.comm):
        empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
        if (crossed := np.flatnonzero(empty & control.touched)).size:
            node = crossed[0]
            raise InputError(
                f"bounds are crossed: no value lies between {lower[node]} and {upper[node]}, "
                f"at {tuple(nodes.coordinates[node].tolist())}"
            )
    return lower, upper
