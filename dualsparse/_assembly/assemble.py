"""From the arguments of `Problem` to a model."""

from collections.abc import Mapping, Sequence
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
from dualsparse._assembly.nonlinear import NonlinearSetUp
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._assembly.residual import Residual, linear_operator
from dualsparse._assembly.sites import Sites
from dualsparse._assembly.state_space import StateSpace
from dualsparse._assembly.steady import Physics, SteadySetUp
from dualsparse._assembly.thickness import cellwise_thickness
from dualsparse._assembly.vertex_sites import VertexSites
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.costs.base import Cost
from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none


def assemble(
    space: StateSpace,
    data: Data,
    *,
    bcs: Sequence[fem.DirichletBC] | None,
    discretization: str | None,
    **arguments: Any,
) -> Model:
    """The other `arguments` are those of `physics_of`."""
    with all_or_none(space.comm):
        alpha = non_negative_number(data["alpha"], "alpha")
        features = lumped_only(data | {"alpha": alpha})
        features += ["Candidates"] * isinstance(arguments["control_on"], Candidates)
        features += ["control_via"] * (arguments["control_via"] is not None)
        features += ["a state that is not a scalar of degree 1"] * (not space.is_nodal)
        _cost_kind(discretization, features)
        checks.check_conditions(space.V, [] if bcs is None else bcs)
    physics = physics_of(space, data, **arguments)
    beta, (lower, upper) = physics.sites.beta(data["beta"]), physics.sites.bounds(data["bounds"])
    setup = (NonlinearSetUp if physics.residual else SteadySetUp)(
        physics,
        dirichlet_data(space, bcs),
        (lower > 0) | (upper < 0),
        lambda further: _cost_kind(discretization, features + further),
    )
    try:
        kind = partial(setup.kind, alpha=alpha)
        return Model.of(setup, setup.E, kind, data, beta, lower, upper)
    except BaseException:
        setup.destroy()
        raise


def physics_of(
    space: StateSpace,
    data: Mapping[str, Any],
    clock: fem.Constant | None = None,
    *,
    operator: ufl.Form | None,
    unknown: fem.Function | None,
    control_on: Any,
    control_via: Any,
    observe_on: Any,
    observe_via: Any,
    thickness: Field | None,
) -> Physics:
    """`data` are the problem's other arguments."""
    residual = None if unknown is None else Residual(space, operator, unknown, clock)
    if residual:
        others = {"control_on": control_on, "control_via": control_via, "thickness": thickness}
        residual.require_absent({**data, **others, "observe_via": observe_via})
    with all_or_none(space.comm):
        pushed = Quantity.given(space, control_via, "control_via")
        observed = Quantity.given(space, observe_via, "observe_via")
    depth = cellwise_thickness(space.nodes, thickness)
    operator = residual.derivative if residual else linear_operator(space, operator, depth)
    if isinstance(control_on, Candidates):
        sites: Sites = CandidateSites(pushed, control_on, depth)
    else:
        region = Region(space.nodes, control_on, "control_on", depth)
        sites = NodalSites(region) if pushed.is_nodal else VertexSites(region, pushed)
    return Physics(space, operator, sites, observe_on, observed, depth, residual)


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
