"""A result on the mesh: all that a solution, a file or a picture is made of."""

from dataclasses import dataclass
from typing import Any

from dualsparse._assembly.layout import Layout
from dualsparse._assembly.signature import Signature
from dualsparse._parallel import Array, Indices, global_sum
from dualsparse._records.report import Report


@dataclass(frozen=True, eq=False)
class Fields:
    """Values on the owned nodes."""

    control: Array
    sparse_control: Array
    state: Array
    adjoint: Array
    # The method's last iterate.
    iterate_y: Array
    iterate_p: Array
    lam: Array
    M_mu: Array
    # The data, which are zero outside the control region.
    beta: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Answer:
    layout: Layout
    target: Any  # as the user gave it
    fields: Fields
    report: Report
    signature: Signature  # of the problem
    ids: Indices | None = None  # the numbers of the nodes in that signature, if not the mesh's

    def support_share(self) -> float:
        weights = self.layout.weights
        support = weights @ (self.fields.sparse_control != 0)
        support, region = global_sum(self.layout.nodes.comm, support, weights.sum())
        return support / region
