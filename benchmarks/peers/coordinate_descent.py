"""skglm's coordinate descent on the dense matrix from controls to sensors. Needs 0 ≤ u < ∞."""

from functools import cache

import numpy as np
from numba import float64
from skglm.datafits import Quadratic
from skglm.penalties import BasePenalty
from skglm.solvers import AndersonCD

from dualsparse._assembly.model import Model
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array
from peers.race import Race

_ACCURACY = 0.1  # of the matrix's rows, over the error that is wanted
_SETTINGS = {
    "p0": 100,
    "max_epochs": 1000,
    "max_iter": 1,  # between judgements; each call goes on from the last
    "tol": 1e-13,
    "fit_intercept": False,
}


class _WeightedElasticNet(BasePenalty):
    """pricesᵀx + ridge/2 ‖x‖² for x ≥ 0. skglm's own has no weights, and the nodes' differ."""

    def __init__(self, prices: Array, ridge: float) -> None:
        self.prices, self.ridge = prices, ridge

    def get_spec(self):
        return ("prices", float64[::1]), ("ridge", float64)

    def params_to_dict(self):
        return {"prices": self.prices, "ridge": self.ridge}

    def value(self, w):
        return np.inf if w.min() < 0 else self.prices @ w + self.ridge / 2 * (w @ w)

    def prox_1d(self, value, stepsize, j):
        return max(0.0, value - stepsize * self.prices[j]) / (1 + stepsize * self.ridge)

    def subdiff_distance(self, w, grad, ws):
        distances = np.empty_like(grad)
        for i, j in enumerate(ws):
            slope = grad[i] + self.prices[j] + self.ridge * w[j]
            distances[i] = abs(slope) if w[j] > 0 else max(0.0, -slope)
        return distances

    def is_penalized(self, n_features):
        return np.ones(n_features, dtype=np.bool_)

    def generalized_support(self, w):
        return w != 0


def run(model: Model, race: Race) -> None:
    """In x = √W u. The clock includes the matrix, from our own blocks of adjoints."""
    system = model.system
    ops, cost, root = system.operators, system.cost, np.sqrt(system.cost.M.W)
    sensors, readings = _sensors(model)
    _compile()
    race.restart_clock()

    matrix = np.empty((readings.size, root.size), order="F")
    solvers = LinearSolvers(ops, {})
    try:
        numbers, accuracy = range(len(sensors)), _ACCURACY * min(race.errors)
        adjoints = solvers.adjoint.solve_each(sensors.__getitem__, numbers, accuracy)
        for row, p in zip(matrix, adjoints, strict=True):
            row[:] = root * ops.E.restrict(p)
        readings = readings - sensors @ solvers.state.solve(system.f)
    finally:
        solvers.destroy()

    # skglm takes the mean of the squared misfits, not their sum.
    penalty = _WeightedElasticNet(cost.beta * root / readings.size, cost.alpha / readings.size)
    solver = AndersonCD(**_SETTINGS)
    x, fit = np.zeros_like(root), np.zeros_like(readings)
    while not race.is_over(x / root):
        earlier = x.copy()
        solver.solve(matrix, readings, Quadratic(), penalty, x, fit)
        if np.array_equal(x, earlier):
            return


def _sensors(model: Model) -> tuple[Array, Array]:
    """The weighted sensors C and their readings d, for which Mo = CᵀC and g = Cᵀd."""
    Mo = model.system.operators.Mo
    sensors = np.array([np.sqrt(w) * Mo.probe(j) for j, w in enumerate(Mo.sensor_weights)])
    return sensors, np.linalg.solve(sensors @ sensors.T, sensors @ model.system.g)


@cache
def _compile() -> None:
    """Numba compiles at the first call."""
    matrix = np.asfortranarray(np.random.default_rng(0).random((3, 200)))
    penalty = _WeightedElasticNet(np.full(200, 1e-3), 1e-3)
    AndersonCD(**_SETTINGS).solve(matrix, np.ones(3), Quadratic(), penalty)
