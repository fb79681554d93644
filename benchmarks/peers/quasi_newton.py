"""PETSc TAO's BQNLS, a bounded L-BFGS method, on u = u⁺ − u⁻."""

from contextlib import closing

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.system import System
from dualsparse._parallel import Array
from dualsparse._petsc.options import applied
from peers.race import Race
from peers.tracking import Tracking

_PREFIX = "peer_"
_REDUCTION = 0.3  # solves to 1e-3 take about as many iterations
_OPTIONS = {
    "tao_type": "bqnls",
    "tao_bqnls_mat_lmvm_hist_size": 3,  # 10 or 15 pairs cost as much as they save
    "tao_bqnls_mat_lmvm_scale_type": "scalar",  # "diagonal" is no better, "none" far worse
    "tao_gatol": 0.0,
    "tao_grtol": 0.0,
    "tao_max_it": 10**6,
    "tao_max_funcs": 10**7,
}


class _Objective:
    """The cost over α, in x = √W (u⁺, u⁻): its Hessian is the identity plus a compact part.

    The α term is ‖u⁺‖² + ‖u⁻‖², which has the same optimum and is strongly convex.
    """

    def __init__(self, system: System, tracking: Tracking) -> None:
        self._system, self._tracking = system, tracking
        self.root = np.sqrt(system.operators.M.W)
        self._y = self._p = tracking.zero()
        self._last: tuple[Array, Array] | None = None
        self.value = 0.0

    def control(self, x: Array) -> Array:
        positive, negative = x.reshape(2, -1)
        return (positive - negative) / self.root

    def __call__(self, _: PETSc.TAO, point: PETSc.Vec, result: PETSc.Vec) -> float:
        system, x = self._system, point.array_r.copy()
        self._y, self._p = self._tracking.state_and_adjoint(self.control(x), self._y, self._p)
        p = system.operators.E.restrict(self._p)
        slopes = np.array([system.cost.beta - p, system.cost.beta + p]) * (
            self.root / system.cost.alpha
        )
        result.array_w[:] = gradient = x + slopes.ravel()
        # The trapezoidal rule is exact for a quadratic. Unlike a value computed from the state,
        # it agrees with an inexact gradient, so the line search survives loose solves.
        if self._last is not None:
            last_x, last_gradient = self._last
            self.value += float((x - last_x) @ (gradient + last_gradient)) / 2
        self._last = x, gradient
        return self.value


def run(system: System, race: Race, factorize: bool = False) -> None:
    with closing(Tracking(system, _REDUCTION, factorize)) as tracking:
        objective = _Objective(system, tracking)
        limits = np.array([system.cost.upper, -system.cost.lower]) * objective.root
        upper = PETSc.Vec().createWithArray(limits.ravel(), comm=PETSc.COMM_SELF)
        lower, x = upper.duplicate(), upper.duplicate()
        lower.set(0.0)
        x.set(0.0)
        # A failed line search ends TAO's solve; a new one goes on from the same point.
        while not _minimise(objective, x, (lower, upper), race):
            objective.value = 0.0
        for vector in (x, lower, upper):
            vector.destroy()


def _minimise(
    objective: _Objective, x: PETSc.Vec, bounds: tuple[PETSc.Vec, PETSc.Vec], race: Race
) -> bool:
    """Whether the race is over."""

    def judge(tao: PETSc.TAO) -> None:
        if race.is_over(objective.control(x.array_r)):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setOptionsPrefix(_PREFIX)
    tao.setObjectiveGradient(objective)
    tao.setVariableBounds(bounds)
    tao.setSolution(x)
    with applied(_OPTIONS, _PREFIX):
        tao.setFromOptions()
        tao.setMonitor(judge)
        tao.solve()
    tao.destroy()
    return race.is_over(objective.control(x.array_r))
