"""Between the methods' short vectors and a solution's columns, which cover all owned nodes."""

import numpy as np

from dualsparse._parallel import Array, Indices, global_sum
from dualsparse._problem.problem import Problem
from dualsparse._results.certificate import Certificate
from dualsparse._system import Point


def to_columns(problem: Problem, certificate: Certificate, point: Point) -> dict[str, Array]:
    setup, system = problem._setup, problem._system
    ops, free, controlled = system.operators, setup.free, setup.controlled

    def spread(values: Array, nodes: Indices) -> Array:
        column = np.zeros(setup.nodes.owned)
        column[nodes] = values
        return column

    sparse = system.sparse_control(ops.restrict(certificate.p))
    if not global_sum(ops.comm, np.count_nonzero(certificate.u))[0]:
        sparse = certificate.u  # at β_max, rounding must not leave a support
    return {
        "control": spread(certificate.u, controlled),
        "sparse_control": spread(sparse, controlled),
        "state": spread(certificate.y, free) + setup.lift,
        "adjoint": spread(certificate.p, free),
        "iterate_y": spread(point.y, free) + setup.lift,
        "iterate_p": spread(point.p, free),
        "lambda": spread(point.lam, controlled),
        "M_mu": spread(point.m, controlled),
        **{name: np.where(setup.control.touched, v, 0.0) for name, v in problem._nodal.items()},
    }


def to_point(problem: Problem, columns: dict[str, Array], discretization: str) -> Point:
    """A starting point for this problem, from the columns of any solution on its mesh."""
    system, free, controlled = problem._system, problem._setup.free, problem._setup.controlled
    ops = system.operators
    y, p = columns["iterate_y"][free], columns["iterate_p"][free]
    lam, m = columns["lambda"][controlled], columns["M_mu"][controlled]
    if discretization != ops.discretization:
        # The multipliers mean something else there; the pointwise condition gives new ones.
        rest = ops.restrict(p) - system.alpha * system.sparse_control(ops.restrict(p))
        lam = np.clip(rest, *system.lambda_box)
        m = ops.M @ (rest - lam)
    return Point(y, p, lam, m)
