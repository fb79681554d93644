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
class Optimum:
    objective: float
    controls: np.ndarray
    states: np.ndarray

    def assert_bounded_by(self, series):
        """Clarabel's objective is good to about 1e-8."""
        # A state may break its ceiling by `tol`, and gain from that.
        assert series.violation or (series.objective - self.objective) / self.objective >= -2e-8
        assert series.objective - self.objective <= series.gap + 2e-8 * self.objective

    def assert_matches(self, series):
        self.assert_bounded_by(series)
        assert abs(series.objective - self.objective) <= 1e-6 * self.objective

    def assert_same_states(self, series):
        states = np.array([gathered(step.state) for step in series])
        assert np.allclose(states, self.states, atol=1e-3 * abs(self.states).max())


def _solved(*program):
    """Clarabel can lose its way in the last digits; it gets through with other step lengths."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for tol, settings.max_step_fraction in product((1e-11, 1e-10, 1e-9, 1e-8), (0.99, 0.8, 0.5)):
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        if str((result := clarabel.DefaultSolver(*program, settings).solve()).status) == "Solved":
            return np.array(result.x)
    raise AssertionError(result.status)


def optimum(stages, *, loads, sizes, alpha, beta, sparsity, initial=0.0):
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

    # The unknowns are the states, the controls, and a bound on the norm of each group.
    ends = np.cumsum([0, count * n, count * m, len(groups)])
    one = sparse.identity(ends[-1], format="csr")
    Y, U, T = (one[ends[i] : ends[i + 1]] for i in range(3))
    quadratic, linear, constant = alpha * U.T @ sparse.diags(weights) @ U, T.T @ prices, 0.0
    linear = linear + T.T @ np.full(len(groups), 1e-13)
    equations, values, rows, limits = [], [], [], []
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

    limits = np.concatenate(limits)
    finite = np.isfinite(limits)
    members = sparse.vstack([T, sparse.diags(scales) @ U], format="csr")
    cones = members[np.column_stack([np.arange(len(groups)), len(groups) + groups]).ravel()]
    values = np.concatenate(values)
    x = _solved(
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
    return Optimum(objective, u.reshape(count, m), states)
