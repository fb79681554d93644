"""The pointwise optimality condition in UFL."""

import math

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.answer import Answer
from dualsparse._parallel import Array, global_max


def control_expression(answer: Answer) -> ufl.core.expr.Expr:
    """clip(soft(p, β)/α), with the p of the method's last iterate.

    The control's own adjoint would not do. It carries the control's error times the gain, and the
    formula divides that by α.
    """
    nodes, region, fields = answer.layout.nodes, answer.layout.control, answer.fields
    comm, mesh, alpha, data = nodes.comm, nodes.V.mesh, answer.report.alpha, answer.controls
    is_priced = any(rows.multipliers.any() for rows in answer.rows.values())
    is_pointwise = answer.layout.sites.acts_on_nodes and not answer.layout.sites.names
    if not (is_pointwise and alpha) or is_priced or answer.report.status == "evaluated":
        return nodes.function(fields.control, "control")  # no pointwise condition holds

    def coefficient(values: Array, name: str) -> fem.Constant | fem.Function:
        inside = values[region.touched]
        largest = global_max(comm, inside, -math.inf)
        if largest == -global_max(comm, -inside, -math.inf) and math.isfinite(largest):
            return fem.Constant(mesh, largest)
        # Interpolating an infinite bound would give NaN; one that is never reached serves as well.
        far = global_max(comm, np.abs(fields.iterate_p)) / alpha
        for bound in (data.lower, data.upper):
            far = global_max(comm, np.abs(bound[np.isfinite(bound)]), far)
        return nodes.function(values.clip(-2 * far, 2 * far), name)

    p, beta = nodes.function(fields.iterate_p, "p"), coefficient(data.beta, "beta")
    lower, upper = coefficient(data.lower, "lower"), coefficient(data.upper, "upper")
    soft = p - ufl.max_value(-beta, ufl.min_value(p, beta))
    formula = ufl.max_value(lower, ufl.min_value(soft / fem.Constant(mesh, alpha), upper))
    return region.indicator * formula if region.of_cells and not region.is_domain else formula
