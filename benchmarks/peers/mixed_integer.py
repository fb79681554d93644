"""The choice of candidates as a mixed-integer program, for SCIP and HiGHS. Steady problems only.

Both get the states of the candidates for nothing, and levels in units of their bounds.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from dualsparse._assembly.model import Model
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array


class Found(NamedTuple):
    objective: float
    bound: float


def responses(model: Model, levels: Array) -> tuple[Array, Array]:
    """The state with no control, and in columns what each candidate adds at its level."""
    ops, solvers = model.system.operators, LinearSolvers(model.system.operators, {})
    try:
        columns = [solvers.state.solve(ops.E.extend(x)) for x in np.diag(ops.M.W * levels)]
        return solvers.state.solve(model.system.f), np.transpose(columns)
    finally:
        solvers.destroy()


def by_scip(model: Model, count: int, seconds: float) -> Found:
    """The least tracking term, for levels from zero to a bound that all raise the state."""
    from pyscipopt import Model as Program
    from pyscipopt import quicksum

    system = model.system
    idle, S = responses(model, system.cost.upper)
    weighted = np.array([system.operators.Mo @ column for column in S.T.copy()])
    R = np.linalg.cholesky(weighted @ S).T
    d = np.linalg.solve(R.T, system.g @ S - weighted @ idle)
    rest = system.tracking(idle) - d @ d / 2
    # A higher level would fit worse than none. A tight bound is what such a solver needs most.
    most = np.minimum(2 * np.linalg.norm(d) / np.linalg.norm(R, axis=0), 1)

    program = Program()
    program.hideOutput()
    program.setParams({"limits/time": seconds, "limits/gap": 1e-6})
    x = [program.addVar(ub=1) for _ in d]
    is_used = [program.addVar(vtype="B") for _ in d]
    misfits, square = [program.addVar(lb=None) for _ in d], program.addVar()
    for j, row in enumerate(R * most):
        program.addCons(x[j] <= is_used[j])
        program.addCons(quicksum(row[i] * x[i] for i in range(j, d.size)) - d[j] == misfits[j])
    program.addCons(quicksum(is_used) <= count)
    program.addCons(quicksum(misfit * misfit for misfit in misfits) <= square)
    program.setObjective(square)
    program.optimize()
    # Its tolerances let the stated objective fall below that of its own levels.
    levels = most * [program.getVal(each) for each in x]
    return Found(rest + np.sum((R @ levels - d) ** 2) / 2, rest + program.getDualbound() / 2)


def by_highs(model: Model, count: int, seconds: float) -> Found:
    """The least effort under a ceiling, for levels from a bound up to zero."""
    cost, ceiling = model.system.cost, model.system.constraints.state_bounds.upper
    (idle, S), size = responses(model, cost.lower), cost.lower.size
    limited, identity = np.isfinite(ceiling), np.eye(size)
    rows = np.block(
        [
            [S[limited], np.zeros((limited.sum(), size))],
            [identity, -identity],
            [np.zeros(size), np.ones(size)],
        ]
    )
    sides = np.r_[(ceiling - idle)[limited], np.zeros(size), count]
    found = optimize.milp(
        np.r_[-cost.beta * cost.M.W * cost.lower, np.zeros(size)],
        integrality=np.repeat([0, 1], size),
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(rows, ub=sides),
        options={"time_limit": seconds, "mip_rel_gap": 1e-6},
    )
    return Found(found.fun, found.mip_dual_bound)
