"""A problem in assembled form, and the way between its vectors and the mesh."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._arguments import check_choice, positive_number
from dualsparse._assembly import checks
from dualsparse._assembly.answer import Answer, Fields
from dualsparse._assembly.fields import Field
from dualsparse._assembly.layout import Layout
from dualsparse._assembly.nodal_data import Bounds, nodal_beta, nodal_bounds
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.regions import Region
from dualsparse._assembly.setup import SetUp
from dualsparse._assembly.signature import Signature, data_signature, node_marks, operator_signature
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.system import Point, System
from dualsparse._parallel import Array, Indices, Mask, all_or_none, require
from dualsparse._records.result import Result, Start


@dataclass(frozen=True, eq=False)
class Model:
    setup: SetUp
    system: System
    target: Any  # as given, for pictures
    # On the owned nodes.
    beta: Array
    lower: Array
    upper: Array

    @property
    def layout(self) -> Layout:
        return self.setup.layout

    def replace(self, **data: Any) -> Self:
        """With another `target`, `source`, `alpha`, `beta` or `bounds`, as a user gives them."""
        setup, layout = self.setup, self.layout
        own: dict[str, Any] = {}
        terms: dict[str, Any] = {}
        weights: dict[str, Any] = {}
        if "alpha" in data:
            with all_or_none(layout.nodes.comm):
                weights["alpha"] = positive_number(data["alpha"], "alpha")
        if "beta" in data:
            own["beta"] = nodal_beta(layout.control, data["beta"])
        if "bounds" in data:
            own["lower"], own["upper"] = nodal_bounds(layout.control, data["bounds"])
            must_act = (own["lower"] > 0) | (own["upper"] < 0)
            require(
                layout.nodes.comm,
                np.array_equal(setup.control_nodes(must_act), layout.controlled),
                "these bounds differ from the old ones in whether they allow zero on the Dirichlet "
                "boundary, which changes the control nodes; build a new Problem",
            )
        weights |= {name: values[layout.controlled] for name, values in own.items()}
        if "source" in data:
            terms["f"] = setup.state_load(data["source"])
        if "target" in data:
            own["target"] = _snapshot(data["target"])
            terms["g"], terms["c"] = setup.tracking_terms(data["target"])
        cost = dataclasses.replace(self.system.cost, **weights)
        system = dataclasses.replace(self.system, cost=cost, **terms)
        return dataclasses.replace(self, system=system, **own)

    def confined(self, answer: Answer | None) -> Self:
        """With β = 0, and the control as near to zero as it may be off the answer's support."""
        support: Mask | bool = answer is not None and answer.fields.sparse_control != 0
        rest = np.clip(0, self.lower, self.upper)
        bounds = [np.where(support, bound, rest) for bound in (self.lower, self.upper)]
        return self.replace(beta=0.0, bounds=[self.layout.nodes.function(b) for b in bounds])

    def signature(self, ids: Indices | None = None) -> Signature:
        """To compare it with a file's, give that file's numbers for the nodes."""
        if ids is None:
            return self.setup.signature | data_signature(self.layout, self.system, self.setup.marks)
        marks = node_marks(ids)
        fixed = operator_signature(self.layout, self.system.operators, marks)
        return fixed | data_signature(self.layout, self.system, marks)

    def answer(self, result: Result) -> Answer:
        layout, point = self.layout, result.point
        fields = Fields(
            control=layout.from_controls(result.control),
            sparse_control=layout.from_controls(result.sparse_control),
            state=layout.from_free(result.state) + layout.lift,
            adjoint=layout.from_free(result.adjoint),
            iterate_y=layout.from_free(point.y) + layout.lift,
            iterate_p=layout.from_free(point.p),
            lam=layout.from_controls(point.lam),
            M_mu=layout.from_controls(point.m),
            beta=self.beta,
            lower=self.lower,
            upper=self.upper,
        )
        return Answer(layout, self.target, fields, result.report, self.signature())

    def start(self, answer: Answer) -> Start:
        """A starting point, from the answer to any problem on this mesh."""
        free, controlled, cost = self.layout.free, self.layout.controlled, self.system.cost
        fields, report = answer.fields, answer.report
        p, lam, m = fields.iterate_p[free], fields.lam[controlled], fields.M_mu[controlled]
        if report.discretization != cost.name:
            # The multipliers mean something else there; the pointwise condition gives new ones.
            controlled_p = self.system.operators.E.restrict(p)
            lam, m = cost.multipliers(controlled_p, cost.pointwise(controlled_p))
        point = Point(fields.iterate_y[free], p, lam, m)
        method = report.history[-1].method if report.history else ""
        return Start(point, fields.control[controlled], fields.state[free], report.alpha, method)

    def with_new_sparse_control(self, answer: Answer) -> Answer:
        """The answer, with the sparse control that its own cost makes of its control."""
        fields, controlled = answer.fields, self.layout.controlled
        kind = DISCRETIZATIONS[answer.report.discretization]
        M = self.setup.new_mass(kind)
        data = (values[controlled] for values in (fields.beta, fields.lower, fields.upper))
        cost, sparse = kind(M, answer.report.alpha, *data), fields.control.copy()
        sparse[controlled] = cost.sparse(fields.control[controlled], fields.lam[controlled])
        M.destroy()
        fields = dataclasses.replace(fields, sparse_control=sparse)
        return dataclasses.replace(answer, fields=fields)


def assemble(
    nodes: Nodes,
    *,
    target: Any,
    alpha: float,
    beta: Field,
    bounds: Bounds,
    operator: ufl.Form | None,
    source: Field | ufl.Form | None,
    bcs: Sequence[fem.DirichletBC] | None,
    control_on: Any,
    observe_on: Any,
    discretization: str,
) -> Model:
    """From the arguments of `Problem`."""
    V = nodes.V
    with all_or_none(nodes.comm):
        alpha = positive_number(alpha, "alpha")
        check_choice(discretization, "discretization", DISCRETIZATIONS)
        if operator is None:
            y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            operator = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
        else:
            checks.check_form(V, operator, "operator", arity=2)
        checks.check_conditions(V, [] if bcs is None else bcs)
    control, kind = Region(nodes, control_on, "control_on"), DISCRETIZATIONS[discretization]
    data = nodal_beta(control, beta), *nodal_bounds(control, bounds)
    must_act = (data[1] > 0) | (data[2] < 0)

    setup = SetUp(nodes, operator, bcs, control, observe_on, must_act, kind)
    try:
        f, (g, c) = setup.state_load(source), setup.tracking_terms(target)
    except BaseException:
        setup.destroy()
        raise
    cost = kind(setup.operators.M, alpha, *(values[setup.layout.controlled] for values in data))
    return Model(setup, System(setup.operators, cost, f, g, c), _snapshot(target), *data)


def _snapshot(target: Any) -> Any:
    """Users often refill one Function or array for the next problem."""
    return target.copy() if isinstance(target, fem.Function | np.ndarray | list) else target
