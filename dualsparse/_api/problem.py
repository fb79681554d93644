"""The description of a steady control problem."""

from collections.abc import Mapping, Sequence

import ufl
from dolfinx import fem

from dualsparse._api.any_problem import AnyProblem, ByName
from dualsparse._api.handle import Handle, fresh_space
from dualsparse._api.solution import Solution
from dualsparse._assembly.assemble import assemble
from dualsparse._assembly.candidates import Candidates
from dualsparse._assembly.constraint import Constraint
from dualsparse._assembly.data import Data
from dualsparse._assembly.fields import Field
from dualsparse._assembly.nodal_data import Bounds
from dualsparse._assembly.sensors import Sensors
from dualsparse._parallel import Array
from dualsparse._profiling import event, single_threaded_blas


class Problem(AnyProblem[Solution]):
    """Minimise ½‖y − target‖² + α/2 ‖u‖² + ‖βu‖₁ with a(y, v) = (u, v) + ℓ(v) and u in bounds.

    A *field* is a number, a `Constant`, a `Function` in any scalar space on the mesh, a UFL
    expression or a callable `x -> values`. All data are read and assembled here, on every rank
    together; later changes to them have no effect. Use `replace` for new data.

    Args:
        V: a continuous Lagrange space of any degree, in 2D or 3D: scalar, vector or mixed.
        target: a field with the shape of what is observed; with `Sensors`, their readings, in order
            or by name. With None there is no tracking term, and the control is the least that
            keeps the limits.
        alpha: the weight of the L² cost, positive or zero.
        beta: the weight of the L¹ cost, a non-negative field; with `Candidates`, a number or a
            dict by name.
        bounds: (lower, upper), each a field, None or infinite; with `Candidates`, each a number or
            a dict by name, or one dict of pairs.
        state_bounds: (floor, ceiling) at the nodes of a scalar state; fields, None or infinite.
        constraints: further limits, as `Constraint` objects by name.
        operator: the bilinear form a. Default: the Laplacian. If it leaves a constant free, the
            loads must sum to zero, and the constant is the one that fits the target best.
        unknown: for a nonlinear state, the `Function` in V that `operator` holds, which is then a
            residual form F(y; v). Its values are the first guess, and are left as they are.
        source: a field, or the linear form ℓ, which may hold Neumann and Robin data.
        bcs: Dirichlet conditions on the state. Default: zero on the whole boundary.
        control_on: a measure over cells or facets, or `Candidates`. Default: the domain.
        control_via: a scalar that is linear in the test function v; the control's load is
            ∫ u control_via. Default: v.
        observe_on: such a measure, or `Sensors`.
        observe_via: what is compared with the target; it is linear in the trial function y, and
            may be a vector. Default: y.
        thickness: a field that weights every integral but those of your own forms: the depth of a
            plate, or 2πr about an axis.
        discretization: "dual", "nodal" or "lumped". Default: "dual", or "lumped" where only that
            is supported: with α = 0, `state_bounds`, `constraints`, `Candidates`, `control_via`, no
            target, a free constant, or a V that is not a scalar of degree 1.

    Raises:
        InputError: on every rank, naming the argument.
    """

    @event("Assemble")
    @single_threaded_blas()
    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        target: Field | Sequence[float] | Array | None,
        alpha: float,
        beta: Field | ByName,
        bounds: Bounds | ByName = None,
        state_bounds: Bounds = None,
        constraints: Mapping[str, Constraint] | None = None,
        operator: ufl.Form | None = None,
        unknown: fem.Function | None = None,
        source: Field | ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        control_on: ufl.Measure | Candidates | None = None,
        control_via: ufl.core.expr.Expr | None = None,
        observe_on: ufl.Measure | Sensors | None = None,
        observe_via: ufl.core.expr.Expr | None = None,
        thickness: Field | None = None,
        discretization: str | None = None,
    ) -> None:
        model = assemble(
            fresh_space(V),
            Data(
                target=target,
                source=source,
                alpha=alpha,
                beta=beta,
                bounds=bounds,
                state_bounds=state_bounds,
                constraints=constraints,
            ),
            operator=operator,
            unknown=unknown,
            bcs=bcs,
            control_on=control_on,
            control_via=control_via,
            observe_on=observe_on,
            observe_via=observe_via,
            thickness=thickness,
            discretization=discretization,
        )
        super().__init__(Handle.of(model, Solution), beta)
