"""A problem in assembled form, and the way between its vectors and the mesh."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dolfinx import fem

from dualsparse._arguments import non_negative_number
from dualsparse._assembly.answer import Answer, Controls, Fields
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.setup import SetUp
from dualsparse._assembly.signature import Signature, data_signature, node_marks, operator_signature
from dualsparse._assembly.state_bounds import state_limits
from dualsparse._assembly.visibility import AdjointSolve, Visibility
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.system import Point, System
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_max, global_sum, require
from dualsparse._records.result import Result, Start

_ROUNDING = 1e-12  # by which a given control may exceed a bound, as a share of that


@dataclass(frozen=True, eq=False)
class Model:
    """The shapes and masks that it hands out cover the owned sites. Callers only pass them back."""

    setup: SetUp
    system: System
    target: Any  # as given, for pictures
    observed_size: float
    # On the owned sites.
    beta: Array
    lower: Array
    upper: Array

    @property
    def layout(self) -> Layout:
        return self.setup.layout

    @property
    def has_sensors(self) -> bool:
        return isinstance(self.layout.observation, LocatedSensors)

    @property
    def has_candidates(self) -> bool:
        return bool(self.layout.sites.names)

    # Other data.

    def replace(self, **data: Any) -> Self:
        """With other data, as a user gives them to `Problem.replace`."""
        setup, layout, system = self.setup, self.layout, self.system
        own: dict[str, Any] = {}
        on_sites: dict[str, Array] = {}
        if "alpha" in data:
            with all_or_none(layout.nodes.comm):
                alpha = non_negative_number(data["alpha"], "alpha")
                if alpha == 0:
                    self._require_lumped("alpha=0")
            system = dataclasses.replace(system, cost=dataclasses.replace(system.cost, alpha=alpha))
        if "beta" in data:
            on_sites["beta"] = layout.sites.beta(data["beta"])
        if "bounds" in data:
            on_sites["lower"], on_sites["upper"] = layout.sites.bounds(data["bounds"])
            must_act = (on_sites["lower"] > 0) | (on_sites["upper"] < 0)
            require(
                layout.nodes.comm,
                np.array_equal(setup.controlled(must_act), layout.controlled),
                "these bounds differ from the old ones in whether they allow zero on the Dirichlet "
                "boundary, which changes the control nodes; build a new Problem",
            )
        if "state_bounds" in data:
            if data["state_bounds"] is not None:
                self._require_lumped("state_bounds")
            system = dataclasses.replace(system, limits=state_limits(layout, data["state_bounds"]))
        if "source" in data:
            system = dataclasses.replace(system, f=setup.state_load(data["source"]))
        if "target" in data:
            ops = system.operators
            tracked = setup.tracking.tracked(data["target"], ops.Mo)
            if tracked.Mo is not ops.Mo:
                ops = dataclasses.replace(ops, Mo=tracked.Mo)
            system = dataclasses.replace(system, operators=ops, g=tracked.g, c=tracked.c)
            own = {"target": snapshot(data["target"]), "observed_size": tracked.size}
        return dataclasses.replace(self, system=system, **own)._with(**on_sites)  # noqa: SLF001

    def _require_lumped(self, feature: str) -> None:
        if not (cost := self.system.cost).lumps_mass:
            raise InputError(
                f"discretization={cost.name!r} cannot be combined with {feature}; "
                f'build the Problem with {feature}, or with discretization="lumped"'
            )

    def _with(self, **on_sites: Any) -> Self:
        on_controls = {name: values[self.layout.controlled] for name, values in on_sites.items()}
        cost = dataclasses.replace(self.system.cost, **on_controls)
        system = dataclasses.replace(self.system, cost=cost)
        return dataclasses.replace(self, system=system, **on_sites)

    def feasible_control(self, given: Any) -> Array:
        """A user's control, as a vector of the discrete problem."""
        layout, cost = self.layout, self.system.cost
        u = layout.sites.control(given)[layout.controlled]
        with all_or_none(layout.nodes.comm):
            if not np.isfinite(u).all():
                raise InputError("control contains NaN or infinity")
            feasible = np.clip(u, cost.lower, cost.upper)
            if (outside := np.abs(u - feasible) > _ROUNDING * np.abs(u).max(initial=0)).any():
                first = outside.argmax()
                raise InputError(
                    f"control is {u[first]} {layout.sites.describe(layout.controlled[first])}, "
                    f"outside its bounds ({cost.lower[first]}, {cost.upper[first]})"
                )
        return feasible

    # What the searches need.

    def shape(self, given: Any) -> Array | None:
        if given is None:
            return None
        shape = self.layout.sites.beta(given, "shape")
        if not global_max(self.layout.nodes.comm, shape[self.layout.controlled]):
            raise InputError("shape is zero wherever the control acts")
        return shape

    def visibility(self, solve: AdjointSolve) -> Visibility:
        return self.setup.visibility(self.system.operators, solve)

    def visible_shape(self, visibility: Visibility) -> Array:
        return self.layout.from_controls(visibility.of_controls)

    def at_level(self, level: float, shape: Array) -> Self:
        return self._with(beta=level * shape)

    def threshold(self, uncontrolled: Point, shape: Array | None) -> float:
        """The level from which on the control is zero, if there is one."""
        if self.system.limits.violation(uncontrolled.y):
            return math.inf
        cost, controlled_p = self.system.cost, self.system.operators.E.restrict(uncontrolled.p)
        unpriced = self.unpriced(shape)[self.layout.controlled]
        if shape is not None and cost.threshold(controlled_p * unpriced) > 0:
            return math.inf
        return cost.threshold(self._per_shape(controlled_p, shape))

    def largest_pull(self, answer: Answer, shape: Array | None) -> float:
        """The largest |p| of an answer over the controls, in units of the shape."""
        return global_max(self.layout.nodes.comm, np.abs(self._pulls(answer, shape)))

    def strongest_force(self, answer: Answer, shape: Array | None) -> float:
        """A level of β at which the L¹ term would match all else in this answer, or more."""
        u = answer.controls.control if shape is None else shape * answer.controls.control
        priced = global_sum(self.layout.nodes.comm, self.layout.weights @ np.abs(u))[0]
        balance = answer.report.objective / priced if priced else 0.0
        return max(balance, self.largest_pull(answer, shape))

    def pulls(self, answer: Answer, shape: Array | None) -> dict[str, float]:
        """For each candidate, the level below which it would join the answer's control."""
        p, (may_fall, may_rise) = self._pulls(answer, shape), self.system.cost.allowed_signs
        return self.layout.sites.by_name(np.maximum(p * may_rise, -p * may_fall))

    def _pulls(self, answer: Answer, shape: Array | None) -> Array:
        p = answer.fields.adjoint[self.layout.free]
        return self._per_shape(self.system.operators.E.restrict(p), shape)

    def _per_shape(self, values: Array, shape: Array | None) -> Array:
        if shape is None:
            return values
        shape = shape[self.layout.controlled]
        return np.divide(values, shape, out=np.zeros_like(values), where=shape > 0)

    def plausible_error(self, noise: Any) -> float:
        """The largest tracking error that noise explains."""
        with all_or_none(self.layout.nodes.comm):
            return self.setup.tracking.plausible_error(self.system.operators.Mo, noise)

    def support(self, answer: Answer) -> Mask:
        return answer.controls.sparse_control != 0

    def unpriced(self, shape: Array | None) -> Mask:
        return np.zeros(self.beta.size, dtype=bool) if shape is None else shape == 0

    def named(self, names: Collection[str]) -> Mask:
        return self.layout.sites.control(dict.fromkeys(names, 1.0)) != 0

    def confined(self, kept: Mask) -> Self:
        """With the control as near to zero as it may be, except on these sites."""
        rest = np.clip(0, self.lower, self.upper)
        lower, upper = (np.where(kept, bound, rest) for bound in (self.lower, self.upper))
        return self._with(lower=lower, upper=upper)

    def combined(self, weights: list[float], answers: list[Answer]) -> Answer:
        """A linear combination of what `start` reads."""

        def mixed(records: list[Any], names: tuple[str, ...]) -> Any:
            terms = list(zip(weights, records, strict=True))
            sums = {name: sum(w * getattr(record, name) for w, record in terms) for name in names}
            return dataclasses.replace(records[-1], **sums)

        names = "state", "iterate_y", "iterate_p", "nu"
        fields = mixed([answer.fields for answer in answers], names)
        controls = mixed([answer.controls for answer in answers], ("control", "lam", "M_mu"))
        return dataclasses.replace(answers[-1], fields=fields, controls=controls)

    # Between vectors and the mesh.

    def signature(self, ids: Indices | None = None) -> Signature:
        """To compare it with a file's, give that file's numbers for the nodes."""
        setup, ops = self.setup, self.system.operators
        if ids is None:
            return setup.signature(ops) | data_signature(self.layout, self.system, setup.marks)
        marks = node_marks(ids)
        fixed = operator_signature(self.layout, ops, marks)
        return fixed | data_signature(self.layout, self.system, marks)

    def answer(self, result: Result) -> Answer:
        layout, point, limits = self.layout, result.point, self.system.limits
        controls = Controls(
            control=layout.from_controls(result.control),
            sparse_control=layout.from_controls(result.sparse_control),
            lam=layout.from_controls(point.lam),
            M_mu=layout.from_controls(point.m),
            beta=self.beta,
            lower=self.lower,
            upper=self.upper,
        )
        fields = Fields(
            control=layout.sites.on_nodes(controls.control),
            sparse_control=layout.sites.on_nodes(controls.sparse_control),
            state=layout.from_free(result.state) + layout.lift,
            adjoint=layout.from_free(result.adjoint),
            iterate_y=layout.from_free(point.y) + layout.lift,
            iterate_p=layout.from_free(point.p),
            nu=layout.from_free(limits.admissible(point.nu)),
        )
        report = dataclasses.replace(result.report, violation=limits.violation(result.state))
        target, size = self.target, self.observed_size
        return Answer(layout, target, size, fields, controls, report, self.signature())

    def start(self, answer: Answer) -> Start:
        """A starting point, from the answer to any problem on this mesh."""
        free, controlled, cost = self.layout.free, self.layout.controlled, self.system.cost
        fields, controls, report = answer.fields, answer.controls, answer.report
        p = fields.iterate_p[free]
        has_same_sites = answer.layout.sites.names == self.layout.sites.names
        if has_same_sites and report.discretization == cost.name:
            lam, m = controls.lam[controlled], controls.M_mu[controlled]
        else:
            # The multipliers mean something else there; the pointwise condition gives new ones.
            controlled_p = self.system.operators.E.restrict(p)
            u = cost.pointwise(controlled_p) if cost.alpha else np.clip(0, cost.lower, cost.upper)
            alpha = cost.alpha
            lam, m = cost.multipliers(controlled_p, u)
        if has_same_sites:
            u, alpha = controls.control[controlled], report.alpha
        point = Point(fields.iterate_y[free], p, lam, m, nu=fields.nu[free])
        method = report.history[-1].method if report.history else ""
        return Start(point, u, fields.state[free], alpha, method)

    def with_new_sparse_control(self, answer: Answer) -> Answer:
        """The answer, with the sparse control that its own cost makes of its control."""
        controls, controlled = answer.controls, self.layout.controlled
        kind = DISCRETIZATIONS[answer.report.discretization]
        M = self.setup.new_mass(kind)
        data = (values[controlled] for values in (controls.beta, controls.lower, controls.upper))
        cost, sparse = kind(M, answer.report.alpha, *data), controls.control.copy()
        sparse[controlled] = cost.sparse(controls.control[controlled], controls.lam[controlled])
        M.destroy()
        fields = dataclasses.replace(answer.fields, sparse_control=sparse)
        controls = dataclasses.replace(controls, sparse_control=sparse)
        return dataclasses.replace(answer, fields=fields, controls=controls)


def snapshot(target: Any) -> Any:
    """Users often refill one Function or array for the next problem."""
    return target.copy() if isinstance(target, fem.Function | np.ndarray | list) else target
