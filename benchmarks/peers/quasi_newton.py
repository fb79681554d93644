"""PETSc TAO's BQNLS, a bounded L-BFGS method, on u = u⁺ − u⁻."""

from contextlib import closing

from petsc4py import PETSc

import numpy as np

from dualsparse._assembly.model import Model
from dualsparse._parallel import Array
from dualsparse._petsc.options import applied
from peers.race import Race
from peers.split import SplitObjective
from peers.tracking import Tracking

_PREFIX = "peer_"
_REDUCTION = 0.3  # solves to 1e-3 take about as many iterations
_PAIRS, _PAIRS_ON_REGIONS = 3, 10  # longer histories cost as much as they save
_OPTIONS = {
    "tao_type": "bqnls",
    "tao_bqnls_mat_lmvm_scale_type": "scalar",  # "diagonal" is no better, "none" far worse
    "tao_gatol": 0.0,
    "tao_grtol": 0.0,
    "tao_max_it": 10**6,
    "tao_max_funcs": 10**7,
}


def run(model: Model, race: Race, factorize: bool = False) -> None:
    system = model.system
    with closing(Tracking(system, _REDUCTION, factorize)) as tracking:
        y = p = tracking.zero()

        def adjoint(u: Array) -> Array:
            nonlocal y, p
            y, p = tracking.state_and_adjoint(u, y, p)
            return system.operators.E.restrict(p)

        objective = SplitObjective(system.cost, adjoint)
        limits = np.minimum(objective.limits, PETSc.INFINITY)
        upper = PETSc.Vec().createWithArray(limits, comm=PETSc.COMM_SELF)
        lower, x = upper.duplicate(), upper.duplicate()
        lower.set(0.0)
        x.set(0.0)
        pairs = _PAIRS if system.operators.everywhere else _PAIRS_ON_REGIONS
        # A failed line search ends TAO's solve; a new one goes on from the same point.
        while not _minimise(objective, x, (lower, upper), pairs, race):
            objective.value = 0.0
        for vector in (x, lower, upper):
            vector.destroy()


def _minimise(
    objective: SplitObjective,
    x: PETSc.Vec,
    bounds: tuple[PETSc.Vec, PETSc.Vec],
    pairs: int,
    race: Race,
) -> bool:
    """Whether the race is over."""

    def evaluate(_: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array_w[:] = objective(point.array_r)
        return value

    def judge(tao: PETSc.TAO) -> None:
        if race.is_over(objective.control(x.array_r)):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setOptionsPrefix(_PREFIX)
    tao.setObjectiveGradient(evaluate)
    tao.setVariableBounds(bounds)
    tao.setSolution(x)
    with applied(_OPTIONS | {"tao_bqnls_mat_lmvm_hist_size": pairs}, _PREFIX):
        tao.setFromOptions()
        tao.setMonitor(judge)
        tao.solve()
    tao.destroy()
    return race.is_over(objective.control(x.array_r))
