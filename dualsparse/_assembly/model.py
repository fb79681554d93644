"""A problem in assembled form, and the way between its vectors and the mesh."""

import dataclasses
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np

from dualsparse._arguments import non_negative_number
from dualsparse._assembly.answer import Answer, Controls, Fields
from dualsparse._assembly.constraint import Constraint, RowValues
from dualsparse._assembly.data import Data, lumped_only, read_constraints
from dualsparse._assembly.floating import IMBALANCE
from dualsparse._assembly.layout import Frame, Layout
from dualsparse._assembly.multipliers import find_multipliers
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._assembly.setup import SetUp
from dualsparse._assembly.signature import (
    Marks,
    Signature,
    data_signature,
    equation_signature,
    operator_signature,
)
from dualsparse._assembly.tracking import Tracked
from dualsparse._discrete.actuation import Actuation
from dualsparse._discrete.constraints import NET_LOAD
from dualsparse._discrete.costs import LumpedCost
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import LumpedMass
from dualsparse._discrete.system import Operators, Point, System
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_max, global_sum, require
from dualsparse._records.result import Result

TOTAL = "total of fit_budget"

_ROUNDING = 1e-12  # by which a given control may exceed a bound, as a share of that


@dataclass(frozen=True, eq=False)
class Model:
    """The shapes and masks that it hands out cover the owned sites. Callers only pass them back."""

    setup: SetUp
    system: System
    tracked: Tracked
    # On the owned sites. In a series, bounds may have one row a step.
    beta: Array
    lower: Array
    upper: Array

    @classmethod
    def of(
        cls,
        setup: SetUp,
        E: Actuation,
        kind: Callable[..., Cost],
        data: Data,
        *on_sites: Array,
    ) -> Self:
        """`on_sites` are β and the bounds, which the set-up has needed before."""
        constraints = read_constraints(setup, data)
        f, tracked = setup.state_load(data["source"]), setup.tracked(data["target"], None)
        beta, lower, upper = map(setup.frame.on_controls, on_sites)
        cost = kind(setup.M, beta=beta, lower=lower, upper=upper)
        ops = Operators(constraints.comm, setup.A, E, tracked.Mo, setup.M)
        system = System(ops, cost, f, tracked.g, tracked.c, constraints)
        return cls(setup, system, tracked, *on_sites)

    @property
    def target(self) -> Any:
        return self.tracked.target

    @property
    def observed_size(self) -> float:
        return self.tracked.size

    @property
    def layout(self) -> Layout:
        return self.setup.layout

    @property
    def frame(self) -> Frame:
        return self.setup.frame

    @property
    def has_sensors(self) -> bool:
        return isinstance(self.layout.observation, LocatedSensors)

    @property
    def has_candidates(self) -> bool:
        return bool(self.layout.sites.names)

    # Other data.

    def replace(self, **data: Unpack[Data]) -> Self:
        """With other data, as a user gives them to `Problem.replace`."""
        setup, layout, system = self.setup, self.layout, self.system
        setup.check_data(data)
        tracked, on_sites = self.tracked, dict[str, Array]()
        with all_or_none(layout.nodes.comm):
            alpha = non_negative_number(data.get("alpha", system.cost.alpha), "alpha")
            for feature in lumped_only(data | {"alpha": alpha}):
                self._require_lumped(feature)
        if "alpha" in data:
            system = dataclasses.replace(system, cost=dataclasses.replace(system.cost, alpha=alpha))
        if "beta" in data:
            on_sites["beta"] = setup.beta(data["beta"], "beta")
        if "bounds" in data:
            on_sites["lower"], on_sites["upper"] = setup.bounds(data["bounds"])
            must_act = (on_sites["lower"] > 0) | (on_sites["upper"] < 0)
            require(
                layout.nodes.comm,
                np.array_equal(setup.controlled(must_act), layout.controlled),
                "these bounds differ from the old ones in whether they allow zero on the Dirichlet "
                "boundary, which changes the control nodes; build a new problem",
            )
        constraints = read_constraints(setup, data, system.constraints)
        system = dataclasses.replace(system, constraints=constraints)
        if "source" in data:
            system = dataclasses.replace(system, f=setup.state_load(data["source"]))
        if "target" in data:
            ops = system.operators
            tracked = setup.tracked(data["target"], ops.Mo)
            if tracked.Mo is not ops.Mo:
                ops = dataclasses.replace(ops, Mo=tracked.Mo)
            system = dataclasses.replace(system, operators=ops, g=tracked.g, c=tracked.c)
        new = dataclasses.replace(self, system=system, tracked=tracked)
        return new._with(**on_sites)  # noqa: SLF001

    def with_operator(self, given: Any) -> Self:
        """On a new set-up, which the caller must destroy."""
        setup, system = self.setup.with_operator(given), self.system
        # The Dirichlet values load the other unknowns through the operator.
        f = system.f + (setup.state_load(None) - self.setup.state_load(None))
        named = {**system.constraints.named, **setup.implied_rows()}
        system = dataclasses.replace(
            system,
            operators=dataclasses.replace(system.operators, A=setup.A),
            f=f,
            constraints=dataclasses.replace(system.constraints, named=named),
        )
        return dataclasses.replace(self, setup=setup, system=system)

    def _require_lumped(self, feature: str) -> None:
        if not (cost := self.system.cost).lumps_mass:
            raise InputError(
                f"discretization={cost.name!r} cannot be combined with {feature}; "
                f'build the Problem with {feature}, or with discretization="lumped"'
            )

    def _with(self, **on_sites: Any) -> Self:
        on_controls: dict[str, Any] = {
            name: self.frame.on_controls(x) for name, x in on_sites.items()
        }
        cost = dataclasses.replace(self.system.cost, **on_controls)
        system = dataclasses.replace(self.system, cost=cost)
        return dataclasses.replace(self, system=system, **on_sites)

    def feasible_control(self, given: Any) -> Array:
        """A user's control, as a vector of the discrete problem."""
        layout, cost = self.layout, self.system.cost
        u = self._control(given, "control")
        with all_or_none(layout.nodes.comm):
            feasible = np.clip(u, cost.lower, cost.upper)
            if (outside := np.abs(u - feasible) > _ROUNDING * np.abs(u).max(initial=0)).any():
                first = outside.argmax()
                site = layout.controlled[first % layout.controlled.size]
                raise InputError(
                    f"control is {u[first]} {layout.sites.describe(site)}, "
                    f"outside its bounds ({cost.lower[first]}, {cost.upper[first]})"
                )
        return feasible

    def nearest_control(self, start: Any) -> Array:
        return np.clip(
            self._control(start, "start"), self.system.cost.lower, self.system.cost.upper
        )

    def _control(self, given: Any, name: str) -> Array:
        u = self.frame.on_controls(self.setup.control(given, name))
        require(self.layout.nodes.comm, np.isfinite(u).all(), f"{name} contains NaN or infinity")
        return u

    # What the searches need.

    def shape(self, given: Any) -> Array | None:
        if given is None:
            return None
        shape = self.setup.beta(given, "shape")
        if not global_max(self.layout.nodes.comm, shape[self.layout.controlled]):
            raise InputError("shape is zero wherever the control acts")
        return shape

    def at_level(self, level: float, shape: Array) -> Self:
        return self._with(beta=level * shape)

    def threshold(self, uncontrolled: Point, shape: Array | None) -> float:
        """The level from which on the control is zero, if there is one."""
        if self.system.constraints.are_broken(uncontrolled.y, np.zeros_like(self.setup.M.W)):
            return math.inf
        cost, controlled_p = self.system.cost, self.system.operators.E.restrict(uncontrolled.p)
        unpriced = self.frame.on_controls(self.unpriced(shape).astype(float))
        if shape is not None and cost.threshold(controlled_p * unpriced) > 0:
            return math.inf
        return cost.threshold(self._per_shape(controlled_p, shape))

    def largest_adjoint(self, answer: Answer, shape: Array | None) -> float:
        """The largest |p| of an answer over the controls, in units of the shape."""
        p = self.system.operators.E.restrict(self.frame.on_free(answer.fields.adjoint))
        p = self._per_shape(p, shape)
        return global_max(self.layout.nodes.comm, self.system.cost.magnitude(p))

    def balancing_level(self, answer: Answer, shape: Array | None) -> float:
        """A level of β at which the L¹ term would match all else in this answer, or more."""
        unit = self.at_level(1.0, np.ones_like(self.beta) if shape is None else shape).system.cost
        u = self.frame.on_controls(answer.controls.control)
        priced = global_sum(unit.M.comm, dataclasses.replace(unit, alpha=0.0).value(u, unit.M @ u))[
            0
        ]
        balance = answer.report.objective / priced if priced else 0.0
        return max(balance, self.largest_adjoint(answer, shape))

    def _per_shape(self, values: Array, shape: Array | None) -> Array:
        if shape is None:
            return values
        shape = self.frame.on_controls(shape)
        return np.divide(values, shape, out=np.zeros_like(values), where=shape > 0)

    def plausible_error(self, noise: Any) -> float:
        """The largest tracking error that noise explains: two standard deviations in its square."""
        self.require_target("fit_noise")
        with all_or_none(self.layout.nodes.comm):
            mean, variance = self.setup.noise_moments(self.system.operators.Mo, noise)
        return math.sqrt(mean + 2 * math.sqrt(variance))

    def require_target(self, feature: str) -> None:
        if not self.observed_size:
            raise InputError(f"{feature} needs a target, and this problem has target=None")

    def require_grounded(self, feature: str) -> None:
        if self.setup.has_free_constant:
            raise InputError(
                f"{feature} cannot be combined with an operator that leaves a constant free, where "
                "a lone source has no state. Say where the load leaves the body, with bcs or a "
                "Robin term"
            )

    def require_balanced(self, answer: Answer) -> None:
        """With a constant free, loads that do not sum to zero have no state."""
        if not (self.setup.has_free_constant and NET_LOAD in answer.rows):
            return
        ops, u = self.system.operators, self.frame.on_controls(answer.controls.control)
        loads = np.abs(self.system.f) + np.abs(ops.E.extend(ops.M @ u))
        net = np.abs(answer.rows[NET_LOAD].values)
        if net.sum() > IMBALANCE * global_sum(ops.comm, loads.sum())[0]:
            raise InputError(
                f"control has no steady state: with the source, it leaves a net load of "
                f"{net.max():.3g} on a body that nothing can leave. The loads must sum to zero"
            )

    def support(self, answer: Answer) -> Mask:
        u = self.frame.on_controls(answer.controls.sparse_control)
        return self.frame.from_controls(self.system.cost.magnitude(1.0 * (u != 0))) != 0

    def unpriced(self, shape: Array | None) -> Mask:
        return np.zeros(self.beta.size, dtype=bool) if shape is None else shape == 0

    def named(self, names: Collection[str]) -> Mask:
        return self.layout.sites.control(dict.fromkeys(names, 1.0)) != 0

    def confined(self, kept: Mask) -> Self:
        """With the control as near to zero as it may be, except on these sites."""
        rest = np.clip(0, self.lower, self.upper)
        lower, upper = (np.where(kept, bound, rest) for bound in (self.lower, self.upper))
        return self._with(lower=lower, upper=upper)

    def with_total(self, most: float) -> Self:
        """With a further constraint, `TOTAL`, on ∫|u| over all steps."""
        old = self.system.constraints
        rows = self.setup.rows(TOTAL, Constraint(effort=1.0, upper=most, summed=True))
        new = dataclasses.replace(old, named={**old.named, TOTAL: rows})
        return dataclasses.replace(self, system=dataclasses.replace(self.system, constraints=new))

    def without_limits(self) -> Self:
        """The control keeps its bounds."""
        return self.replace(state_bounds=None, constraints=None, ramp=None)

    def for_point_sources(self) -> Self:
        """With no price, and only the signs of the bounds. Lumping keeps a point in its cell."""
        system, ops = self.system, self.system.operators
        cost = dataclasses.replace(system.cost, alpha=0.0)
        if not cost.lumps_mass:
            ops = dataclasses.replace(ops, M=LumpedMass(ops.comm, ops.M.W))
            cost = LumpedCost(ops.M, 0.0, cost.beta, cost.lower, cost.upper)
        free = dataclasses.replace(
            self, system=dataclasses.replace(system, operators=ops, cost=cost)
        )
        lower, upper = np.where(self.lower < 0, -np.inf, 0), np.where(self.upper > 0, np.inf, 0)
        return free._with(beta=np.zeros_like(self.beta), lower=lower, upper=upper)  # noqa: SLF001

    def control_for(self, loads: Array) -> Array:
        """The lumped control that puts these totals on the owned sites; one row a step."""
        weights = self.layout.weights
        levels = np.divide(loads, weights, out=np.zeros_like(loads), where=weights > 0)
        return self.frame.on_controls(levels if len(levels) > 1 else levels[0])

    # Between vectors and the mesh.

    def signature(self, state: Array, ids: Indices | None = None) -> Signature:
        """For an answer with this state. To compare it with a file's, give that file's `ids`."""
        setup, ops, places = self.setup, self.system.operators, (self.layout, self.frame)
        marks = setup.marks if ids is None else Marks.of(self.layout, ids)
        found = setup.signature(ops) if ids is None else operator_signature(*places, ops, marks)
        if setup.equation:
            found = found | equation_signature(self.frame, ops, setup.equation, state, marks)
        return found | data_signature(*places, self.system, marks)

    def answer(self, result: Result) -> Answer:
        frame, point, constraints = self.frame, result.point, self.system.constraints
        nu = constraints.box.admissible(point.nu)
        control = frame.from_controls(result.control)
        is_sparse = result.sparse_control is result.control
        controls = Controls(
            control=control,
            sparse_control=control if is_sparse else frame.from_controls(result.sparse_control),
            lam=frame.from_controls(point.lam),
            M_mu=frame.from_controls(point.m),
            beta=self.beta,
            lower=self.lower,
            upper=self.upper,
        )
        shown, levelled = frame.shown(control), self.tracked.levelled
        state = levelled(result.state) if levelled else result.state
        fields = Fields(
            control=shown,
            sparse_control=shown if is_sparse else frame.shown(controls.sparse_control),
            state=frame.from_free(state) + frame.lift,
            adjoint=frame.from_free(result.adjoint),
            iterate_y=frame.from_free(point.y) + frame.lift,
            iterate_p=frame.from_free(point.p),
            nu=frame.from_free(nu[: constraints.unknowns]),
        )
        violation, rows = self._at_limits(result, nu)
        report = dataclasses.replace(result.report, violation=violation)
        signature = self.signature(fields.state)
        parts = self.target, self.observed_size, fields, controls, report, signature
        return self.completed(Answer(self.layout, *parts, memory=result.memory, rows=rows))

    def completed(self, answer: Answer) -> Answer:
        """With all that follows from what a file holds."""
        multipliers = find_multipliers(answer, self.setup, self.system)
        return self.setup.own(dataclasses.replace(answer, multipliers=multipliers), self.tracked)

    def _at_limits(self, result: Result, nu: Array) -> tuple[float, dict[str, RowValues]]:
        """The violation of the state's bounds, and what the result makes of the other rows."""
        constraints, y, u = self.system.constraints, result.state, result.control
        if not (constraints.exist or constraints.named):
            return 0.0, {}
        of_state, of_rows = constraints.split(constraints.violations(y, u))
        columns = constraints.rows.values(y, u), constraints.split(nu)[1], of_rows
        values, multipliers, broken = map(constraints.by_name, columns)
        is_steady, rows = self.frame is self.layout, {}
        for name, each in constraints.named.items():
            # A solve meets an equation to its tolerance, and the gap counts what is left.
            counted = (each.lower < each.upper) | (result.report.status != "converged")
            flags = bool(is_steady or each.is_summed), bool((broken[name] * counted).any())
            rows[name] = RowValues(values[name], multipliers[name], each.lower, each.upper, *flags)
        return global_max(constraints.comm, of_state), rows
