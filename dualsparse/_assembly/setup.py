"""The part of a problem that takes time to build, and that related problems share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.constraint import Constraint
from dualsparse._assembly.layout import Frame, Layout
from dualsparse._assembly.signature import Marks, Signature, operator_signature
from dualsparse._assembly.tracking import Tracked
from dualsparse._assembly.visibility import Responses, Visibility, find_visibility
from dualsparse._discrete.constraints import StateBounds
from dualsparse._discrete.equation import Equation
from dualsparse._discrete.mass import Mass
from dualsparse._discrete.observation import Observation
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.state import StateOperator, StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask


class SetUp(ABC):
    """It reads a user's data for its operators: of one steady problem, or of a series."""

    layout: Layout
    M: Mass
    has_free_constant = False
    # Masked readings change the operators. These are of the latest that were asked about.
    _signature: tuple[Operators, Signature] | None = None
    _visibility: tuple[Operators, Visibility] | None = None

    @property
    @abstractmethod
    def frame(self) -> Frame: ...

    @property
    @abstractmethod
    def A(self) -> StateOperator: ...

    @abstractmethod
    def with_operator(self, given: Any) -> Self:
        """It owns its operator, and borrows all else from this one."""

    @property
    def equation(self) -> Equation | None:
        """If the state is nonlinear. The system's A then only stands for its linearizations."""
        return None

    def check_data(self, data: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise `InputError` if they depend on the unknown of a nonlinear state."""

    @abstractmethod
    def state_load(self, source: Any) -> Array:
        """f."""

    @abstractmethod
    def tracked(self, target: Any, known: Observation | None) -> Tracked:
        """It keeps the `known` Mo, unless other readings are masked."""

    def beta(self, given: Any, name: str) -> Array:
        """On the owned sites."""
        return self.layout.sites.beta(given, name)

    @abstractmethod
    def bounds(self, given: Any) -> tuple[Array, Array]:
        """On the owned sites."""

    @abstractmethod
    def state_bounds(self, given: Any) -> StateBounds: ...

    @abstractmethod
    def rows(self, name: str, constraint: Constraint) -> Rows: ...

    def implied_rows(self) -> dict[str, Rows]:
        """Constraints that the operator itself asks for."""
        return {}

    def ramp(self, given: Any) -> Rows:
        raise InputError("ramp limits the change from step to step, so it needs a TransientProblem")

    @abstractmethod
    def control(self, given: Any, name: str) -> Array:
        """On the owned sites."""

    @abstractmethod
    def controlled(self, must_act: Mask) -> Indices:
        """The sites that carry a control, if the bounds of these exclude zero."""

    @abstractmethod
    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        """The mean and variance of a squared tracking error of pure noise. Does not communicate."""

    @abstractmethod
    def responses(self, Mo: Observation, adjoint: StateSolver, accuracy: float) -> Iterator[Array]:
        """For each sensor, its weighted reading for a unit source at each unknown."""

    @property
    @abstractmethod
    def volumes(self) -> Array:
        """Each owned unknown's share of the domain; in a series, times the weight of each step."""

    @abstractmethod
    def own(self, answer: Answer, tracked: Tracked) -> Answer:
        """The kind of answer that this set-up gives, from its plain parts."""

    @abstractmethod
    def as_start(self, answer: Answer) -> Answer:
        """The answer to another problem, with as many steps as this has."""

    @abstractmethod
    def explain_failure(self) -> None:
        """Raise `InputError` if there is a reason why a linear solve had to fail."""

    @abstractmethod
    def destroy(self) -> None: ...

    @cached_property
    def marks(self) -> Marks:
        return Marks.of(self.layout, self.layout.nodes.ids)

    def signature(self, ops: Operators) -> Signature:
        if self._signature is None or self._signature[0] is not ops:
            self._signature = ops, operator_signature(self.layout, self.frame, ops, self.marks)
        return self._signature[1]

    def visibility(self, ops: Operators, responses: Responses, slack: float) -> Visibility:
        """`slack` is the factor by which the solver may understate its error."""
        if self._visibility is None or self._visibility[0] is not ops:
            found = find_visibility(self.layout, self.frame, ops, responses, slack)
            self._visibility = ops, found
        return self._visibility[1]
