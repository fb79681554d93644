"""Time steps and load cases by other means: scikit-fem assembles, and Clarabel takes the cones.

States stay among the unknowns, with the equations as the manual prints them. Arrays have a row for
each step, with nodes in the order of the mesh's input.
"""

from dataclasses import dataclass
from itertools import product

import clarabel
import numpy as np
import scipy.sparse as sparse
from independent_qp import gathered


@dataclass
class Stage:
    """One step or case: (A + rate) y − rate y_before = loads u + source, and y = lift if fixed."""

    A: sparse.spmatrix
    source: np.ndarray
    fixed: np.ndarray
    lift: np.ndarray
    probes: sparse.spmatrix  # the tracking term is half the Mo-norm of probes y − target
    Mo: sparse.spmatrix
    target: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    length: float
    rate: np.ndarray | float = 0.0
    ceiling: np.ndarray | float = np.inf


@dataclass
class Row:
    """Σ state y + control u + effort |u| ≤ upper, or = upper. The weights have a row a step."""

    upper: float
    state: np.ndarray | float = 0.0
    control: np.ndarray | float = 0.0
    effort: np.ndarray | float = 0.0
    is_equation: bool = False

    def value(self, y, u):
        return np.sum(self.state * y) + np.sum(self.control * u + self.effort * abs(u))


@dataclass
class Optimum:
    objective: float
    controls: np.ndarray
    states: np.ndarray
    ceiling_price: float  # how fast the objective would fall if all ceilings rose together

    def assert_bounded_by(self, series):
        """Clarabel's objective is good to about 1e-8."""
        # The optimum is convex in the ceiling, so a state above that gains no more than this.
        gain = self.ceiling_price * series.violation
        assert series.objective - self.objective >= -gain - 2e-8 * self.objective
        assert series.objective - self.objective <= series.gap + 2e-8 * self.objective

    def assert_matches(self, series):
        self.assert_bounded_by(series)
        assert abs(series.objective - self.objective) <= 1e-6 * self.objective

    def assert_same_states(self, series):
        states = np.array([gathered(step.state) for step in series])
        assert np.allclose(states, self.states, atol=1e-3 * abs(self.states).max())


class Infeasible(Exception):
    pass


def _solved(*program):
    """Clarabel can lose its way in the last digits; it gets through with other step lengths."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for tol, settings.max_step_fraction in product((1e-11, 1e-10, 1e-9, 1e-8), (0.99, 0.8, 0.5)):
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        if str((result := clarabel.DefaultSolver(*program, settings).solve()).status) == "Solved":
            return np.array(result.x), np.array(result.z)
        if str(result.status) == "PrimalInfeasible":
            raise Infeasible
    raise AssertionError(result.status)


def optimum(stages, *, loads, sizes, alpha, beta, sparsity, initial=0.0, general=()):
    """`loads` has a column for each control, and `sizes` their lumped sizes."""
    count, (n, m) = len(stages), loads.shape
    lengths = np.array([stage.length for stage in stages])
    weights = np.outer(lengths, sizes).ravel()
    if sparsity == "shared":
        groups, prices = np.arange(count * m).reshape(count, m).T, beta * sizes
        scales = np.sqrt(np.repeat(lengths, m))
    else:
        groups, prices = np.arange(count * m)[:, None], np.outer(lengths, beta * sizes).ravel()
        scales = np.ones(count * m)

    # The unknowns are the states, the controls, bounds on the norms of the groups, and on |u|.
    has_effort = any(np.any(row.effort) for row in general)
    ends = np.cumsum([0, count * n, count * m, len(groups), count * m * has_effort])
    one = sparse.identity(ends[-1], format="csr")
    Y, U, T, E = (one[ends[i] : ends[i + 1]] for i in range(4))
    quadratic, linear, constant = alpha * U.T @ sparse.diags(weights) @ U, T.T @ prices, 0.0
    linear = linear + T.T @ np.full(len(groups), 1e-13)
    equations, values, rows, limits, ceilings = [], [], [], [], []
    for k, stage in enumerate(stages):
        y, u = Y[k * n : (k + 1) * n], U[k * m : (k + 1) * m]
        rate, free = sparse.diags(np.broadcast_to(stage.rate, n)), ~stage.fixed
        left, right = (stage.A + rate) @ y - loads @ u, stage.source + np.zeros(n)
        if k:
            left = left - rate @ Y[(k - 1) * n : k * n]
        else:
            right = right + rate @ np.broadcast_to(initial, n)
        equations += [left.tocsr()[free], y[stage.fixed]]
        values += [right[free], np.broadcast_to(stage.lift, n)[stage.fixed]]
        seen = stage.probes @ y
        quadratic = quadratic + seen.T @ stage.Mo @ seen
        linear = linear - seen.T @ (stage.Mo @ stage.target)
        constant += stage.target @ (stage.Mo @ stage.target) / 2
        rows += [u, -u, y[free]]
        limits += [np.broadcast_to(bound, m) for bound in (stage.upper, -stage.lower)]
        limits.append(np.broadcast_to(stage.ceiling, n)[free])
        ceilings += [np.zeros(2 * m), np.ones(free.sum())]
    if has_effort:
        rows, limits = [*rows, U - E, -U - E], [*limits, np.zeros(2 * count * m)]
        linear = linear + E.T @ np.full(count * m, 1e-13)
    for row in general:
        terms = [(row.state, Y, n), (row.control, U, m)] + [(row.effort, E, m)] * has_effort
        line = sum(np.broadcast_to(w, (count, size)).ravel() @ part for w, part, size in terms)
        (equations if row.is_equation else rows).append(sparse.csr_matrix(line))
        (values if row.is_equation else limits).append([row.upper])

    constant = constant or prices.sum() + alpha
    limits = np.concatenate(limits)
    finite = np.isfinite(limits)
    members = sparse.vstack([T, sparse.diags(scales) @ U], format="csr")
    cones = members[np.column_stack([np.arange(len(groups)), len(groups) + groups]).ravel()]
    values = np.concatenate(values)
    x, z = _solved(
        sparse.triu(quadratic / constant, format="csc"),
        linear / constant,
        sparse.vstack([*equations, sparse.vstack(rows, format="csr")[finite], -cones], "csc"),
        np.r_[values, limits[finite], np.zeros(cones.shape[0])],
        [
            clarabel.ZeroConeT(values.size),
            clarabel.NonnegativeConeT(int(finite.sum())),
            *[clarabel.SecondOrderConeT(1 + groups.shape[1])] * len(groups),
        ],
    )
    u, states = U @ x, (Y @ x).reshape(count, n)
    misses = [stage.probes @ y - stage.target for stage, y in zip(stages, states, strict=True)]
    objective = sum(miss @ (s.Mo @ miss) for s, miss in zip(stages, misses, strict=True)) / 2
    objective += alpha / 2 * weights @ u**2 + prices @ np.linalg.norm((scales * u)[groups], axis=1)
    is_ceiling = np.flatnonzero(np.concatenate(ceilings))
    duals = np.zeros(limits.size)
    duals[finite] = constant * z[values.size :][: finite.sum()]
    return Optimum(objective, u.reshape(count, m), states, duals[is_ceiling].sum())
