"""A result on the mesh: all that a solution, a file or a picture is made of."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from dualsparse._assembly.constraint import RowValues
from dualsparse._assembly.layout import Frame, Layout
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.signature import NONLINEAR, Signature
from dualsparse._parallel import Array, Indices, global_sum
from dualsparse._records.memory import Memory
from dualsparse._records.report import Report

PUBLIC_FIELDS = ("control", "sparse_control", "state", "adjoint")  # those that users get
SIDES = {"ceiling": 1, "floor": -1}  # of the state's bounds, with the sign of their multipliers


@dataclass(frozen=True, eq=False)
class Fields:
    """The controls are on the owned nodes, and the rest on the owned unknowns of the state."""

    control: Array
    sparse_control: Array
    state: Array
    adjoint: Array
    # The method's last iterate.
    iterate_y: Array
    iterate_p: Array
    nu: Array  # the load that the state's bounds put on the adjoint


@dataclass(frozen=True, eq=False)
class Controls:
    """Values on the owned sites. Where those are the nodes, the first two are the fields."""

    control: Array
    sparse_control: Array
    # The method's last iterate.
    lam: Array
    M_mu: Array
    # The data, which are zero outside the control region.
    beta: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Answer:
    layout: Layout
    target: Any  # a field as the user gave it, or the readings
    observed_size: float  # of the region, or the sum of the weights of the readings
    fields: Fields
    controls: Controls
    report: Report
    signature: Signature  # of the problem
    ids: Indices | None = None  # the numbers of the nodes in that signature, if not the mesh's
    memory: Memory = field(default_factory=dict)  # of a solve that can go on
    rows: dict[str, RowValues] = field(default_factory=dict)  # of the constraints, by name
    multipliers: dict[str, Array] = field(default_factory=dict)  # as users get them

    @property
    def frame(self) -> Frame:
        return self.layout

    @property
    def rms_error(self) -> float:
        return math.sqrt(2 * self.report.tracking / (self.observed_size or 1.0))

    @property
    def is_nonlinear(self) -> bool:
        return NONLINEAR in self.signature

    @property
    def breaks_limits(self) -> bool:
        return bool(self.report.violation) or any(rows.is_broken for rows in self.rows.values())

    @property
    def tracked(self) -> Region | LocatedSensors | None:
        """Where the state is compared with the target, if there is one."""
        return None if self.target is None else self.layout.observation

    @property
    def step_weights(self) -> Array:
        """A steady answer counts as one step."""
        return np.ones(1)

    def function(self, field: str, step: int | slice = slice(None)) -> fem.Function:
        """One of its `fields`."""
        return self.layout.dofs_of(field).function(getattr(self.fields, field)[step], field)

    def per_step(self, values: Array) -> Any:
        """What a user gets for one number a step."""
        return float(values[0])

    def support_share(self) -> float:
        weights = self.layout.sites.extents(self.layout.weights)
        used = weights @ np.atleast_2d(self.controls.sparse_control).any(axis=0)
        support, region = global_sum(self.layout.nodes.comm, used, weights.sum())
        return support / region

    def state_bound_prices(self) -> dict[str, float]:
        """For the ceiling and the floor, if they bind: the price of easing all of it alike."""
        nu, comm = self.fields.nu, self.layout.nodes.comm
        prices = global_sum(comm, *(sign * nu.sum(where=sign * nu > 0) for sign in SIDES.values()))
        return {name: price for name, price in zip(SIDES, prices, strict=True) if price}

    def control_norm(self) -> float:
        """In L², by the nodal quadrature rule."""
        return math.sqrt(self._integral(self.controls.control**2))

    def total(self) -> float:
        """∫|u| by the nodal quadrature rule, which never understates it."""
        return self._integral(np.abs(self.controls.control))

    def _integral(self, values: Array) -> float:
        by_step = np.atleast_2d(values) @ self.layout.weights
        return global_sum(self.layout.nodes.comm, self.step_weights @ by_step)[0]
