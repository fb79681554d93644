"""What all kinds of problem share."""

import copy
from collections.abc import Mapping
from types import TracebackType
from typing import Any, Self

from dolfinx import fem

from dualsparse._api.handle import Handle
from dualsparse._api.outcome import Outcome
from dualsparse._assembly.fields import Field
from dualsparse._errors import InputError
from dualsparse._profiling import single_threaded_blas

type ByName = Mapping[str, Any]

_UNCHANGED: Any = object()


class AnyProblem[S: Outcome]:
    """`solve` makes an `S` of it."""

    def __init__(self, handle: Handle[S], beta: Field | ByName) -> None:
        self._handle, self._beta = handle, beta

    @property
    def V(self) -> fem.FunctionSpace:
        return self._handle.model.layout.space.V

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

    @property
    def sizes(self) -> dict[str, float]:
        """The length, area or volume of each candidate, times any thickness; 1 for a point."""
        return self._handle.model.layout.sites.sizes

    @single_threaded_blas()
    def replace(
        self,
        *,
        target: Any = _UNCHANGED,
        source: Any = _UNCHANGED,
        alpha: float = _UNCHANGED,
        beta: Field | ByName = _UNCHANGED,
        bounds: Any = _UNCHANGED,
        state_bounds: Any = _UNCHANGED,
        constraints: Any = _UNCHANGED,
        ramp: Any = _UNCHANGED,
        operator: Any = _UNCHANGED,
    ) -> Self:
        """A problem with other data that shares this one's matrices and linear solvers.

        With an `operator`, that alone is assembled, and gets its own solvers. Closing the new
        problem then frees only those. A nonlinear one takes a residual form in the same unknown.
        """
        given = {"target": target, "source": source, "alpha": alpha, "beta": beta, "bounds": bounds}
        given |= {"state_bounds": state_bounds, "constraints": constraints, "ramp": ramp}
        given |= {"operator": operator}
        data = {name: value for name, value in given.items() if value is not _UNCHANGED}
        new = copy.copy(self)
        vars(new).update(_handle=self._handle.replace(**data), _beta=data.get("beta", self._beta))
        return new

    def beta_max(
        self, *, shape: Field | ByName | None = None, petsc_options: Mapping[str, Any] | None = None
    ) -> float:
        """The constant β from which on the control is zero; infinite if any bounds exclude zero.

        It is the largest |p| of the uncontrolled problem over the control nodes, counting only the
        signs that the bounds allow; with shared sparsity, the largest norm of p over the steps.
        With a `shape`, it is the level for β = level × shape.
        """
        handle = handle_of(self)
        return handle.beta_max(petsc_options, handle.model.shape(shape))

    def visibility(self, *, petsc_options: Mapping[str, Any] | None = None) -> fem.Function:
        """The norm of what a unit source at each node does to the sensors, with their weights.

        In a series the squares for a pulse in each step are added. It takes one adjoint solve a
        sensor, to about three digits, and is then kept.
        """
        layout, found = self._handle.model.layout, self._handle.visibility(petsc_options)
        return layout.nodes.function(found.of_nodes, "visibility")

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
        mesh, space = self.V.mesh, self._handle.model.layout.space
        beta = f"{self._beta:g}" if isinstance(self._beta, float | int) else "a field"
        return (
            f"<{type(self).__name__}: {space.count} {'nodes' if space.is_nodal else 'unknowns'} on "
            f"{mesh.topology.cell_name()} cells, {self.discretization}, alpha {self.alpha:g}, "
            f"beta {beta}>"
        )


def handle_of[S: Outcome](problem: AnyProblem[S]) -> Handle[S]:
    """What stands behind a problem that a user has passed."""
    if not isinstance(problem, AnyProblem):
        raise InputError(
            "problem must be a dualsparse.Problem, TransientProblem or LoadCases, not "
            + type(problem).__name__
        )
    handle = problem._handle  # noqa: SLF001
    handle.workspace.require_open()
    return handle
