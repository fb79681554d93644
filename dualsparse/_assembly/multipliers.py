"""The multipliers of an answer: as the methods take them, and as users get them."""

import dataclasses

import numpy as np

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.layout import Frame
from dualsparse._assembly.setup import SetUp
from dualsparse._discrete.constraints import Constraints
from dualsparse._discrete.costs import DISCRETIZATIONS
from dualsparse._discrete.system import System
from dualsparse._parallel import Array, global_max


def joined_multipliers(answer: Answer, frame: Frame, constraints: Constraints) -> Array:
    """ν for these constraints. It is zero for those that the answer's problem did not have."""
    eta = [np.zeros(0)]
    for name, rows in sorted(constraints.named.items()):
        is_known = name in answer.rows and answer.rows[name].multipliers.size == len(rows)
        eta.append(answer.rows[name].multipliers if is_known else np.zeros(len(rows)))
    return constraints.joined(frame.on_free(answer.fields.nu), np.concatenate(eta))


def find_multipliers(answer: Answer, setup: SetUp, system: System) -> dict[str, Array]:
    """λ and μ on the owned nodes, and the density of ν on the owned unknowns."""
    frame, nu = setup.frame, answer.fields.nu
    lam, mu = (frame.shown(frame.from_controls(x)) for x in _of_control(answer, frame, system))
    density = np.zeros(nu.shape)
    if nu.any():
        np.divide(nu, setup.volumes, out=density, where=nu != 0)
    return {"sparsity": lam, "bounds": mu, "state_bounds": density}


def _of_control(answer: Answer, frame: Frame, system: System) -> tuple[Array, Array]:
    """It takes the answer's own data, which differ from the system's if it has been loaded."""
    controls, fields, alpha = answer.controls, answer.fields, answer.report.alpha
    u, m, beta, lower, upper = map(
        frame.on_controls,
        (controls.control, controls.M_mu, controls.beta, controls.lower, controls.upper),
    )
    kind, ops = DISCRETIZATIONS[answer.report.discretization], system.operators
    if kind.has_lambda:
        lam, p = frame.on_controls(controls.lam), ops.E.restrict(frame.on_free(fields.iterate_p))
        is_at_a_bound = global_max(ops.comm, np.abs(m)) > 0
        return lam, (p - lam - alpha * u) * is_at_a_bound  # M⁻¹m, without the solve

    # These methods have one multiplier for both terms, which the control tells apart.
    cost = dataclasses.replace(system.cost, beta=beta, lower=lower, upper=upper)
    both = m / ops.M.W
    if kind.lumps_mass:
        p = ops.E.restrict(frame.on_free(fields.adjoint))
        nu = joined_multipliers(answer, frame, system.constraints)
        both = system.constraints.net_adjoint(cost, p, nu) - alpha * u
    lam = cost.subgradient(u, both)
    return lam, (both - lam) * np.where(both > lam, u >= upper, u <= lower)
