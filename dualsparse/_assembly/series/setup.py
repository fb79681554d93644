"""The set-up of a series: each step's data are read by a steady set-up, and then stacked."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.constraint import Constraint, steady_row
from dualsparse._assembly.series import memory
from dualsparse._assembly.series.answer import SeriesAnswer
from dualsparse._assembly.series.clock import require_constant
from dualsparse._assembly.series.courses import course, course_of_bounds, read
from dualsparse._assembly.series.steps import Steps, rows
from dualsparse._assembly.setup import SetUp
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.state_bounds import nodal_state_bounds
from dualsparse._assembly.steady import SteadySetUp
from dualsparse._assembly.tracking import Tracked, require_seen, snapshot
from dualsparse._assembly.visibility import sensors_of
from dualsparse._discrete.cases import CasesOperator
from dualsparse._discrete.constraints import NET_LOAD, StateBounds
from dualsparse._discrete.equation import Equation, LinearBlock
from dualsparse._discrete.mass import LumpedMass
from dualsparse._discrete.observation import Observation
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.stacked import Stack, StackedObservation
from dualsparse._discrete.state import StateOperator, StateSolver, SteadyOperator
from dualsparse._discrete.vectors import compact
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, shared_dot


class SeriesSetUp(SetUp):
    """Each step's equation is scaled by its weight τ, so the adjoint is one for each unit of τ."""

    def __init__(self, parts: Sequence[SteadySetUp], steps: Steps, tracking_weights: Array) -> None:
        self._parts, self.steps, self._tracking_weights = parts, steps, tracking_weights
        self.layout = layout = steps.layouts[0]
        self._comm, self._owned_parts = layout.nodes.comm, list[SteadySetUp]()
        self.has_free_constant = any(part.has_free_constant for part in parts)
        self.M = LumpedMass(
            self._comm, np.outer(steps.weights, layout.weights[layout.controlled]).ravel()
        )

    @property
    def frame(self) -> Steps:
        return self.steps

    @cached_property
    def _spare_bytes(self) -> float:
        return memory.spare_bytes(self.layout.space, len(self.steps))

    @property
    def A(self) -> StateOperator:
        return self._joined([part.A for part in self._parts])

    def _joined(self, blocks: Sequence[SteadyOperator]) -> StateOperator:
        """Load cases are not coupled."""
        return CasesOperator(blocks, self.steps.weights, self.steps.states, self._spare_bytes)

    @cached_property
    def equation(self) -> Equation | None:
        steps, parts = self.steps, self._parts
        if not any(part.equation for part in parts):
            return None
        blocks = [x.equation.blocks[0] if x.equation else LinearBlock(x.A) for x in parts]
        return Equation(blocks, steps.weights, steps.states, self._joined)

    def with_operator(self, given: Any) -> Self:
        made: dict[tuple[SteadySetUp, int], SteadySetUp] = {}
        keys = []
        with ExitStack() as on_failure:
            for part, form in zip(self._parts, self._course(given, "operator"), strict=True):
                keys.append(key := (part, id(form)))
                if key not in made:
                    made[key] = part.with_operator(form)
                    on_failure.callback(made[key].destroy)
            on_failure.pop_all()
        new = copy.copy(self)
        vars(new).pop("equation", None)
        vars(new).update(_parts=[made[key] for key in keys], _owned_parts=list(made.values()))
        return new

    @property
    def volumes(self) -> Array:
        return np.outer(self.steps.weights, self._parts[0].volumes)

    def implied_rows(self) -> dict[str, Rows]:
        found = [part.implied_rows().get(NET_LOAD) for part in self._parts]
        if not any(found):
            return {}
        sizes, controls = self.steps.states.sizes, self.layout.controlled.size
        parts = [
            x or Rows.free(self._comm, 1, n, controls) for x, n in zip(found, sizes, strict=True)
        ]
        return {NET_LOAD: self.stacked_rows(NET_LOAD, parts)}

    def check_data(self, data: Mapping[str, Any]) -> None:
        for part in dict.fromkeys(self._parts):
            part.check_data(data)

    def _course(self, given: Any, name: str) -> list[Any]:
        with all_or_none(self._comm):
            return course(given, name, self.steps)

    def _read[T](self, data: list[Any], reader: Callable[[int, Any], T]) -> Iterator[T]:
        return read(self.layout.nodes, self.steps, data, reader)

    def state_load(self, source: Any) -> Array:
        def load(k: int, datum: Any) -> Array:
            return self._parts[k].state_load(datum, self.steps.layouts[k].lift)

        return self.stacked_load(self._read(self._course(source, "source"), load))

    def stacked_load(self, loads: Iterable[Array]) -> Array:
        return self.steps.states.scaled(self.steps.weights, loads)

    def tracked(self, target: Any, known: Observation | None) -> Tracked:
        has_sensors = any(part.tracking.has_sensors for part in self._parts)
        steps, earlier, target = self.steps, list[Observation](), self.steps.listed(target)
        with all_or_none(self._comm):
            courses = {
                part: course(part.tracking.by_step(target, len(steps), steps.kind), "target", steps)
                for part in dict.fromkeys(self._parts)
            }
        targets = [courses[part][k] for k, part in enumerate(self._parts)]
        kept = {id(datum): datum for datum in targets}
        kept = {key: snapshot(datum) for key, datum in kept.items()}
        shown = [kept[id(datum)] for datum in targets]

        def term(k: int, datum: Any) -> Tracked:
            if target is None:
                return self._parts[k].untracked
            if isinstance(known, StackedObservation):
                earlier[:] = [known.parts[k]]
            tracking = self._parts[k].tracking
            found = tracking.tracked(datum, next(iter(earlier), None), steps.layouts[k].lift, k)
            earlier[:] = [found.Mo]
            if tracking.has_sensors:
                shown[k] = found.target
            return found

        # The same readings may have other weights in each step.
        terms = read(self.layout.nodes, steps, targets, term, in_each_step=has_sensors)
        return self.stacked_tracking(terms, shown, known)

    def stacked_tracking(
        self, terms: Iterable[Tracked], targets: list[Any], known: Observation | None = None
    ) -> Tracked:
        parts, constants, levels, unweighted = [], [], [], {}

        def loads() -> Iterator[Array]:
            for k, term in enumerate(terms):
                parts.append(term.Mo)
                constants.append((term.c, term.size))
                levels.append(term.levelled)
                if not self._tracking_weights[k]:
                    unweighted[k] = term.g
                yield term.g

        g = self.steps.states.scaled(self._tracking_weights, loads())
        c, size = (shared_dot(self._tracking_weights, x) for x in np.array(constants).T)
        weighted = zip(self.steps.states.split(g), self._tracking_weights, strict=True)
        of_steps = [(x, w) if w else (unweighted[k], 1.0) for k, (x, w) in enumerate(weighted)]
        errors = partial(_rms_errors, self.steps.states, parts, of_steps, constants)
        if not (isinstance(known, StackedObservation) and known.parts == parts):
            known = StackedObservation(parts, self._tracking_weights, self.steps.states)

        def levelled(y: Array) -> Array:
            pairs = zip(levels, self.steps.states.split(y), strict=True)
            return np.concatenate([level(block) if level else block for level, block in pairs])

        tracked = Tracked(known, g, c, size, targets, levelled if any(levels) else None, errors)
        return tracked if all(x is None for x in targets) else require_seen(self._comm, tracked)

    def beta(self, given: Any, name: str) -> Array:
        require_constant(self.layout.nodes, self.steps, **{name: given})
        return super().beta(given, name)

    def bounds(self, given: Any) -> tuple[Array, Array]:
        return bounds_by_step(self.layout.sites, self.steps, given)

    def state_bounds(self, given: Any) -> StateBounds:
        steps = self.steps
        with all_or_none(self._comm):
            pairs = course_of_bounds(given, "state_bounds", steps)

        def bounds(k: int, pair: Any) -> StateBounds:
            return self._parts[k].checked_bounds(nodal_state_bounds(steps.layouts[k], pair))

        return self.stacked_bounds(list(self._read(pairs, bounds)))

    def stacked_bounds(self, parts: Sequence[StateBounds]) -> StateBounds:
        steps, places = self.steps, [part.place for part in parts]
        starts = np.cumsum([0, *steps.states.sizes])

        def place(unknown: int) -> str:
            k = int(np.searchsorted(starts, unknown, side="right")) - 1
            return f"{places[k](unknown - starts[k])} in {steps.describe(k)}"

        floor = compact(np.concatenate([part.lower for part in parts]))
        ceiling = compact(np.concatenate([part.upper for part in parts]))
        return StateBounds(floor, ceiling, max(part.given_size for part in parts), place)

    def rows(self, name: str, constraint: Constraint) -> Rows:
        fields = {key: x for key, x in vars(constraint).items() if key != "summed"}
        courses = [
            self._course(x, f"{key} of the constraint {name!r}") for key, x in fields.items()
        ]
        data = list(zip(*courses, strict=True))
        if all(x is each[0] for each in courses for x in each):
            data = data[:1] * len(data)

        def row(k: int, datum: tuple[Any, ...]) -> Rows:
            one = Constraint(**dict(zip(fields, datum, strict=True)), summed=constraint.summed)
            return self._parts[k].checked_rows(name, steady_row(self.steps.layouts[k], name, one))

        return self.stacked_rows(name, list(self._read(data, row)))

    def stacked_rows(self, name: str, parts: Sequence[Rows]) -> Rows:
        rows = Rows.joined(parts, by_step=True)
        if not any(part.is_summed for part in parts):
            return rows
        if len({(part.is_summed, part.lower[0], part.upper[0]) for part in parts}) > 1:
            raise InputError(
                f"the constraint {name!r} is summed, so it has one lower and one upper, but they "
                f"differ from {self.steps.kind} to {self.steps.kind}"
            )
        return rows.summed(self.steps.weights)

    def control(self, given: Any, name: str) -> Array:
        data = self._course(given, name)
        return rows(list(self._read(data, lambda _, x: self.layout.sites.control(x, name))))

    def controlled(self, must_act: Mask) -> Indices:
        ever = np.atleast_2d(must_act).any(axis=0)
        return np.unique(np.concatenate([part.controlled(ever) for part in set(self._parts)]))

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        assert isinstance(Mo, StackedObservation)
        pairs = zip(self._parts, Mo.parts, strict=True)
        means, variances = np.array([part.noise_moments(each, noise) for part, each in pairs]).T
        weights = self._tracking_weights
        return shared_dot(weights, means), shared_dot(weights**2, variances)

    def responses(self, Mo: Observation, adjoint: StateSolver, accuracy: float) -> Iterator[Array]:
        """For a source of unit norm in each step in turn."""
        assert isinstance(Mo, StackedObservation)
        parts, steps = [sensors_of(part) for part in Mo.parts], self.steps
        for sensor in range(max(part.sensor_weights.size for part in parts)):
            own = [part.sensor_weights[sensor : sensor + 1].sum() for part in parts]
            if (weights := self._tracking_weights * own).any():
                probes = {part: part.probe(sensor) for part in set(parts)}
                p, counts = self._response(adjoint, [probes[x] for x in parts], weights, accuracy)
                yield steps.states.scaled(np.sqrt(steps.weights * counts), steps.states.split(p))

    def _response(
        self, adjoint: StateSolver, probes: list[Array], weights: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """A sensor's reading for a unit load in each block, and the weight of each block."""
        return adjoint.solve(np.concatenate(probes), accuracy), weights

    def own(self, answer: Answer, tracked: Tracked) -> Answer:
        assert tracked.rms_errors is not None
        errors = tracked.rms_errors(self.steps.on_free(answer.fields.state))
        return SeriesAnswer(**vars(answer), steps=self.steps, rms_errors=errors)

    def as_start(self, answer: Answer) -> Answer:
        """Each step takes the one that lies as far through the other series."""
        old, new = answer.step_weights, self.steps.weights
        if np.array_equal(old, new):
            return answer
        middles = (np.cumsum(new) - new / 2) / new.sum()
        taken = np.searchsorted(np.cumsum(old) / old.sum(), middles)
        if old.size == new.size and self.steps.times is None:
            taken = np.arange(new.size)

        def resampled(record: Any, load: str) -> Any:
            found = {name: x[taken] if x.ndim == 2 else x for name, x in vars(record).items()}
            found[load] = found[load] * (new / old[taken])[:, None]
            return dataclasses.replace(record, **found)

        fields, controls = resampled(answer.fields, "nu"), resampled(answer.controls, "M_mu")
        return dataclasses.replace(answer, fields=fields, controls=controls)

    def explain_failure(self) -> None:
        for part in dict.fromkeys(self._parts):
            part.explain_failure()

    def destroy(self) -> None:
        for part in self._owned_parts:
            part.destroy()


def _rms_errors(
    stack: Stack,
    observations: list[Observation],
    loads: list[tuple[Array, float]],
    constants: list[tuple[float, float]],
    y: Array,
) -> Array:
    """Each step has its Mo, its g times a weight, and its c and size. NaN if it has no reading."""
    terms = zip(stack.split(y), observations, loads, strict=True)
    fits = global_sum(stack.comm, *(x @ (Mo @ x / 2 - g / weight) for x, Mo, (g, weight) in terms))
    c, sizes = np.array(constants).T
    squares = 2 * np.maximum(fits + c, 0)
    return np.sqrt(squares / np.where(sizes, sizes, np.nan)) if sizes.any() else squares


def bounds_by_step(sites: Sites, steps: Steps, given: Any) -> tuple[Array, Array]:
    nodes = sites.region.nodes
    with all_or_none(nodes.comm):
        pairs = course_of_bounds(given, "bounds", steps)
    found = list(read(nodes, steps, pairs, lambda _, pair: sites.bounds(pair)))
    return rows([lower for lower, _ in found]), rows([upper for _, upper in found])
