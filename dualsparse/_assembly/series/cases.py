"""From the models of load cases to one model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dualsparse._assembly.checks import same_space
from dualsparse._assembly.model import Model
from dualsparse._assembly.series import memory, timing
from dualsparse._assembly.series.setup import SeriesSetUp
from dualsparse._assembly.series.steps import Steps
from dualsparse._assembly.steady import SteadySetUp
from dualsparse._assembly.tables import by_name
from dualsparse._discrete.actuation import Actuation, NodalActuation
from dualsparse._discrete.constraints import Constraints
from dualsparse._discrete.costs.shared import SharedCost
from dualsparse._discrete.functionals import Functionals
from dualsparse._discrete.rows import Rows
from dualsparse._discrete.stacked import StackedActuation
from dualsparse._discrete.system import Operators, System
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, all_or_none

_ROUNDING = 1e-10


def assemble_cases(models: Sequence[Model], weights: Any, names: tuple[str, ...]) -> Model:
    """The models are of steady problems. They have a name each, or none."""
    first, count = models[0], len(models)
    space, comm = first.layout.space, first.layout.space.comm
    named = Steps([], np.full(count, 1 / count), names=names)
    with all_or_none(comm):
        for k, model in enumerate(models):
            _check_match(first, model, named, k)
        if isinstance(weights := named.listed(by_name(weights)), Mapping):
            raise InputError(f"weights by name must have just the names of the cases, {names}")
    weights = named.weights if weights is None else weights
    weights = timing.checked_weights(comm, weights, "weights", count, "case")
    if not weights.all():
        raise InputError(f"weights must be positive; leave out {named.describe(weights.argmin())}")
    places = [model.layout.sites.marks(first.setup.marks.nodes) for model in models]
    with all_or_none(comm):
        for k, place in enumerate(places):
            if not _alike(place, places[0]):
                raise _mismatch(named, k, "the places of the candidates")
    memory.require_room(space, count, "case")

    # A site that is a Dirichlet node in only some cases has no effect in those.
    controlled = np.unique(np.concatenate([model.layout.controlled for model in models]))
    layouts = [dataclasses.replace(model.layout, controlled=controlled) for model in models]
    steps = Steps(layouts, weights, names=names)
    parts = [model.setup for model in models if isinstance(model.setup, SteadySetUp)]
    setup, systems = SeriesSetUp(parts, steps, weights), [model.system for model in models]
    tracked = setup.stacked_tracking([m.tracked for m in models], [m.target for m in models])
    E = StackedActuation([_widened(p, controlled) for p in parts], steps.states, steps.controls)
    lower, upper = np.array([m.lower for m in models]), np.array([m.upper for m in models])
    data = map(steps.on_controls, (first.beta, lower, upper))
    system = System(
        Operators(comm, setup.A, E, tracked.Mo, setup.M),
        SharedCost(setup.M, first.system.cost.alpha, *data, steps=weights),
        setup.stacked_load(each.f for each in systems),
        tracked.g,
        tracked.c,
        _stacked_constraints(setup, models),
    )
    return Model(setup, system, tracked, first.beta, lower, upper)


def _stacked_constraints(setup: SeriesSetUp, models: Sequence[Model]) -> Constraints:
    """Those of one name are the rows of one constraint. A case that lacks it is not limited."""
    parts, controlled = [model.system.constraints for model in models], setup.layout.controlled

    def widened(model: Model, name: str) -> Rows:
        part = model.system.constraints
        if (rows := part.named.get(name)) is None:
            return Rows.free(part.comm, 1, part.unknowns, controlled.size)
        places = np.searchsorted(controlled, model.layout.controlled)
        spread = sparse.eye_array(controlled.size, format="csr")[places]
        control, effort = (
            Functionals(x.comm, x.local @ spread) for x in (rows.control, rows.effort)
        )
        return dataclasses.replace(rows, control=control, effort=effort)

    names = dict.fromkeys(name for part in parts for name in part.named)
    named = {x: setup.stacked_rows(x, [widened(model, x) for model in models]) for x in names}
    bounds = setup.stacked_bounds([part.state_bounds for part in parts])
    return Constraints(parts[0].comm, bounds, setup.M.W.size, named)


def _check_match(first: Model, model: Model, cases: Steps, k: int) -> None:
    """Does not communicate."""
    if not (cost := model.system.cost).lumps_mass:
        raise InputError(
            'load cases must be built with discretization="lumped", but '
            f"{cases.describe(k)} is {cost.name!r}"
        )
    ours, theirs = first.layout, model.layout
    if not same_space(ours.space.V, theirs.space.V):
        raise _mismatch(cases, k, "the space: it is on another mesh object, or has another element")
    is_same_kind = ours.control.of_cells == theirs.control.of_cells
    if ours.sites.names != theirs.sites.names:
        raise _mismatch(cases, k, "control_on: the candidates or their order")
    if not ours.sites.has_levels_of(theirs.sites):
        raise _mismatch(cases, k, "control_on: whether the levels are densities or totals")
    if not (is_same_kind and _alike(ours.weights, theirs.weights)):
        raise _mismatch(cases, k, "the control region (control_on or thickness)")
    if cost.alpha != first.system.cost.alpha:
        raise _mismatch(cases, k, f"alpha: {cost.alpha:g} against {first.system.cost.alpha:g}")
    if not _alike(first.beta, model.beta):
        raise _mismatch(cases, k, "beta")


def _alike(first: Array, second: Array) -> bool:
    return np.allclose(first, second, rtol=_ROUNDING, atol=0)


def _mismatch(cases: Steps, k: int, part: str) -> InputError:
    return InputError(
        f"the load cases do not match: {cases.describe(k)} differs from {cases.describe(0)} in "
        + part
    )


def _widened(part: SteadySetUp, controlled: Indices) -> Actuation:
    if not isinstance(E := part.E, NodalActuation):
        return E
    places = np.searchsorted(controlled, part.layout.controlled)[E.shared_control]
    return dataclasses.replace(E, shape=(controlled.size, E.shape[1]), shared_control=places)
