"""An answer carried to another mesh of the same body, or to another space, to serve as a start."""

import dataclasses

import numpy as np

from dualsparse._assembly.answer import Answer, Controls, Fields
from dualsparse._assembly.checks import same_space
from dualsparse._assembly.interpolation import Interpolation
from dualsparse._assembly.layout import Layout
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none


def transferred(answer: Answer, layout: Layout) -> Answer:
    """Only what `Model.start` reads of the result has a meaning."""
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
    else:  # `Model.start` finds a control from the adjoint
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
