"""The sites of a control: the places at which it has one value each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dualsparse._assembly.free import Free
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._discrete.actuation import Actuation
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import Mass
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask
from dualsparse._petsc.matrix import Matrix

NO_LOAD = (
    "lies wholly on the Dirichlet boundary, where the state is given, or has a load of zero. By "
    "default that boundary is the whole boundary; pass bcs= to change it"
)


@dataclass(frozen=True, eq=False)
class Discretized:
    weights: Array  # the total that a control of one makes on each site
    controlled: Indices  # the sites that carry a control
    E: Actuation
    M: Mass


class Sites(Protocol):
    """Nodes or candidates. Arrays cover the sites that this rank owns."""

    @property
    def region(self) -> Region:
        """The cells or facets on which the control acts."""

    @property
    def acts_on_nodes(self) -> bool:
        """Whether the state is a scalar of degree 1, and each site a plain source in it."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of all ranks' sites. Nodes have none."""

    @property
    def sizes(self) -> dict[str, float]:
        """Of all ranks' sites, by name."""

    def has_levels_of(self, other: "Sites") -> bool:
        """Whether a control on the other sites of this mesh means the same here."""

    def extents(self, weights: Array) -> Array:
        """The length, area or volume of each site, given what `discretized` has made of them."""

    def beta(self, given: Any, name: str = "beta") -> Array:
        """From what a user gives, checked."""

    def bounds(self, given: Any) -> tuple[Array, Array]: ...

    def control(self, given: Any, name: str = "control") -> Array: ...

    def integrals(self, weight: Any, name: str) -> Array:
        """∫ weight u, for a control of one on each site in turn."""

    def describe(self, site: int) -> str:
        """For a message. Does not communicate."""

    def controlled(self, fixed: Mask, must_act: Mask) -> Indices:
        """Given the Dirichlet nodes, and the sites whose bounds exclude zero."""

    def discretized(
        self,
        assembler: Assembler,
        free: Free,
        must_act: Mask,
        kind: type[Cost],
        domain_mass: tuple[Matrix, Matrix] | None,
    ) -> Discretized:
        """`domain_mass` is the mesh's mass matrix on all nodes and on the free ones, if at hand."""

    def on_nodes(self, values: Array) -> Array:
        """A control as it is shown on the mesh."""

    def by_name(self, values: Array) -> dict[str, float]:
        """Of all ranks' sites."""

    def marks(self, node_marks: Array) -> Array:
        """Weights for checksums, which do not depend on the ranks."""

    def pieces(self, weights: Array, schedules: Array) -> tuple[Array, Sequence[str | None]]:
        """For each actuator a row of its size, its size times its centroid, and its integral in
        each row of `schedules`; and their names. The order does not depend on the ranks."""


def require_scalar(via: Quantity) -> None:
    if via.shape:
        raise InputError(
            f"the state has {via.shape[0]} components, so say what the control pushes: for example "
            "control_via=v[0], with v the test function"
        )
