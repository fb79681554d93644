"""From the arguments of `Problem` to a model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import ufl
from dolfinx import fem

from dualsparse._arguments import check_choice, non_negative_number
from dualsparse._assembly import checks
from dualsparse._assembly.candidates import Candidates, CandidateSites
from dualsparse._assembly.conditions import dirichlet_data
from dualsparse._assembly.data import Data, lumped_only
from dualsparse._assembly.fields import Field
from dualsparse._assembly.model import Model
from dualsparse._assembly.nodal_sites import NodalSites
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.steady import Physics, SteadySetUp
from dualsparse._assembly.thickness import cellwise_thickness, weighted
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.costs.base import Cost
from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none


def assemble(
    nodes: Nodes,
    data: Data,
    *,
    bcs: Sequence[fem.DirichletBC] | None,
    discretization: str | None,
    **arguments: Any,
) -> Model:
    """The other `arguments` are those of `physics_of`."""
    with all_or_none(nodes.comm):
        alpha = non_negative_number(data["alpha"], "alpha")
        features = lumped_only(data | {"alpha": alpha})
        features += ["Candidates"] * isinstance(arguments["control_on"], Candidates)
        kind = _cost_kind(discretization, features)
        checks.check_conditions(nodes.V, [] if bcs is None else bcs)
    physics = physics_of(nodes, **arguments)
    beta, (lower, upper) = physics.sites.beta(data["beta"]), physics.sites.bounds(data["bounds"])
    setup = SteadySetUp(physics, dirichlet_data(nodes, bcs), (lower > 0) | (upper < 0), kind)
    try:
        return Model.of(
            setup, setup.A, setup.E, partial(kind, alpha=alpha), data, beta, lower, upper
        )
    except BaseException:
        setup.destroy()
        raise


def physics_of(
    nodes: Nodes,
    *,
    operator: ufl.Form | None,
    control_on: Any,
    observe_on: Any,
    thickness: Field | None,
) -> Physics:
    with all_or_none(nodes.comm):
        if operator is not None:
            checks.check_form(nodes.V, operator, "operator", arity=2)
    depth = cellwise_thickness(nodes, thickness)
    if operator is None:
        y, v = ufl.TrialFunction(nodes.V), ufl.TestFunction(nodes.V)
        operator = weighted(ufl.inner(ufl.grad(y), ufl.grad(v)), depth) * ufl.dx
    sites: Sites = (
        CandidateSites(nodes, control_on, depth)
        if isinstance(control_on, Candidates)
        else NodalSites(Region(nodes, control_on, "control_on", depth))
    )
    return Physics(nodes, operator, sites, observe_on, depth)


def _cost_kind(discretization: str | None, used: list[str]) -> type[Cost]:
    """`used` are the features that need "lumped"."""
    if discretization is None:
        discretization = "lumped" if used else "dual"
    check_choice(discretization, "discretization", DISCRETIZATIONS)
    if used and discretization != "lumped":
        raise InputError(
            f"discretization={discretization!r} cannot be combined with {' and '.join(used)}; "
            'leave it out, or choose "lumped"'
        )
    return DISCRETIZATIONS[discretization]
