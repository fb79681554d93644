"""From the arguments of `Problem` to a model."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from dualsparse._arguments import check_choice, non_negative_number
from dualsparse._assembly import checks
from dualsparse._assembly.candidates import Candidates, CandidateSites
from dualsparse._assembly.fields import Field
from dualsparse._assembly.model import Model, snapshot
from dualsparse._assembly.nodal_sites import NodalSites
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.setup import SetUp
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.state_bounds import state_limits
from dualsparse._assembly.thickness import cellwise_thickness, weighted
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.system import Operators, System
from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none


def assemble(
    nodes: Nodes,
    *,
    target: Any,
    alpha: float,
    beta: Any,
    bounds: Any,
    state_bounds: Any,
    operator: ufl.Form | None,
    source: Field | ufl.Form | None,
    bcs: Sequence[fem.DirichletBC] | None,
    control_on: Any,
    observe_on: Any,
    thickness: Field | None,
    discretization: str | None,
) -> Model:
    V, has_candidates = nodes.V, isinstance(control_on, Candidates)
    with all_or_none(nodes.comm):
        alpha = non_negative_number(alpha, "alpha")
        lumped_only = {
            "alpha=0": alpha == 0,
            "Candidates": has_candidates,
            "state_bounds": state_bounds is not None,
        }
        kind = _cost_kind(discretization, lumped_only)
        if operator is not None:
            checks.check_form(V, operator, "operator", arity=2)
        checks.check_conditions(V, [] if bcs is None else bcs)
    depth = cellwise_thickness(nodes, thickness)
    if operator is None:
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        operator = weighted(ufl.inner(ufl.grad(y), ufl.grad(v)), depth) * ufl.dx
    sites: Sites = (
        CandidateSites(nodes, control_on, depth)
        if has_candidates
        else NodalSites(Region(nodes, control_on, "control_on", depth))
    )
    data = sites.beta(beta), *sites.bounds(bounds)
    must_act = (data[1] > 0) | (data[2] < 0)

    setup = SetUp(nodes, operator, bcs, sites, observe_on, depth, must_act, kind)
    try:
        limits = state_limits(setup.layout, state_bounds)
        f, tracked = setup.state_load(source), setup.tracking.tracked(target, None)
    except BaseException:
        setup.destroy()
        raise
    operators = Operators(nodes.comm, setup.A, setup.E, tracked.Mo, setup.M)
    cost = kind(setup.M, alpha, *(values[setup.layout.controlled] for values in data))
    system = System(operators, cost, f, tracked.g, tracked.c, limits)
    return Model(setup, system, snapshot(target), tracked.size, *data)


def _cost_kind(discretization: str | None, lumped_only: dict[str, bool]) -> type[Cost]:
    """`lumped_only` tells, for each feature that needs "lumped", whether it is used."""
    used = [feature for feature, is_used in lumped_only.items() if is_used]
    if discretization is None:
        discretization = "lumped" if used else "dual"
    check_choice(discretization, "discretization", DISCRETIZATIONS)
    if used and discretization != "lumped":
        raise InputError(
            f"discretization={discretization!r} cannot be combined with {' and '.join(used)}; "
            'leave it out, or choose "lumped"'
        )
    return DISCRETIZATIONS[discretization]
