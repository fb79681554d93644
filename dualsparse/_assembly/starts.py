"""Warm starts, from the answers to other problems and on other meshes."""

import dataclasses
from typing import Any

import numpy as np

from dualsparse._assembly.answer import Answer, Controls, Fields
from dualsparse._assembly.checks import same_space
from dualsparse._assembly.interpolation import Interpolation
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.model import Model
from dualsparse._assembly.multipliers import joined_multipliers
from dualsparse._assembly.signature import differences
from dualsparse._discrete.system import Point
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none
from dualsparse._records.result import Start


def start_from(answer: Answer, model: Model) -> Start:
    """A starting point, from the answer to any problem on this mesh."""
    memory = answer.memory if answer.memory and _is_answer_to(answer, model) else {}
    answer, cost = model.setup.as_start(answer), model.system.cost
    on_free, on_controls = model.frame.on_free, model.frame.on_controls
    fields, controls, report = answer.fields, answer.controls, answer.report
    p = on_free(fields.iterate_p)
    has_same_sites = answer.layout.sites.has_levels_of(model.layout.sites)
    if has_same_sites and report.discretization == cost.name:
        lam, m = on_controls(controls.lam), on_controls(controls.M_mu)
    else:
        # The multipliers mean something else there; the pointwise condition gives new ones.
        controlled_p = model.system.operators.E.restrict(p)
        u = cost.pointwise(controlled_p) if cost.alpha else np.clip(0, cost.lower, cost.upper)
        alpha = cost.alpha
        lam, m = cost.multipliers(controlled_p, u)
    if has_same_sites:
        u, alpha = on_controls(controls.control), report.alpha
    nu = joined_multipliers(answer, model.frame, model.system.constraints)
    point = Point(on_free(fields.iterate_y), p, lam, m, nu=nu)
    method = report.history[-1].method if report.history else ""
    return Start(point, u, on_free(fields.state), alpha, method, memory)


def _is_answer_to(answer: Answer, model: Model) -> bool:
    state = answer.fields.state
    if not answer.layout.sites.has_levels_of(model.layout.sites):
        return False
    steps = model.frame.from_free(model.system.f).shape[:-1]
    if (answer.report.discretization, state.shape[:-1]) != (model.system.cost.name, steps):
        return False
    return not differences(model.signature(state, answer.ids), answer.signature)


def combined(weights: list[float], answers: list[Answer]) -> Answer:
    """A linear combination of what `start_from` reads."""

    def mixed(records: list[Any], names: tuple[str, ...]) -> Any:
        terms = list(zip(weights, records, strict=True))
        sums = {name: sum(w * getattr(record, name) for w, record in terms) for name in names}
        return dataclasses.replace(records[-1], **sums)

    names = "state", "iterate_y", "iterate_p", "nu"
    fields = mixed([answer.fields for answer in answers], names)
    controls = mixed([answer.controls for answer in answers], ("control", "lam", "M_mu"))
    return dataclasses.replace(answers[-1], fields=fields, controls=controls, memory={})


def transferred(answer: Answer, layout: Layout) -> Answer:
    """To another mesh of the same body, or another space. It only serves `start_from`."""
    old, new = answer.layout.space, layout.space
    if same_space(new.V, old.V):
        return answer
    with all_or_none(new.comm):
        if old.shape != new.shape:
            raise InputError(
                f"start is a solution in another space than this problem's V: its state has the "
                f"shape {old.shape}, and not {new.shape}"
            )
        dimensions = [x.V.mesh.geometry.dim for x in (old, new)]
        if dimensions[0] != dimensions[1]:
            raise InputError(
                "start is a solution in {}D, and this problem is in {}D".format(*dimensions)
            )
    states = Interpolation.of_states(old, new)
    nodes = (
        states if old.is_nodal and new.is_nodal else Interpolation.of_nodes(old.nodes, new.nodes)
    )

    was = answer.fields
    control = nodes(was.control)
    state, y, p = map(states, (was.state, was.iterate_y, was.iterate_p))
    fields = Fields(control, control, state, p, y, p, states.of_load(was.nu))
    if answer.layout.sites.has_levels_of(layout.sites):
        controls = _on_sites(answer, layout, nodes)
    else:  # `start_from` finds a control from the adjoint
        controls, layout = answer.controls, dataclasses.replace(layout, sites=answer.layout.sites)
    return dataclasses.replace(answer, layout=layout, fields=fields, controls=controls, memory={})


def _on_sites(answer: Answer, layout: Layout, nodes: Interpolation) -> Controls:
    old, was = answer.layout, answer.controls

    def by_name(values: Array) -> Array:
        rows = [layout.sites.control(old.sites.by_name(row)) for row in np.atleast_2d(values)]
        return np.array(rows) if values.ndim > 1 else rows[0]

    carried = by_name if layout.sites.names else nodes
    mu = np.divide(was.M_mu, old.weights, out=np.zeros(was.M_mu.shape), where=old.weights > 0)
    control, lam, mu = map(carried, (was.control, was.lam, mu))
    unused = np.zeros_like(layout.weights)
    return Controls(control, control, lam, layout.weights * mu, unused, unused, unused)
