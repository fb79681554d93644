"""Accelerated proximal gradient (FISTA) in the metric W, with adaptive step and restart."""

import math
from contextlib import closing

import numpy as np

from dualsparse._assembly.model import Model
from dualsparse._discrete.vectors import extrapolate
from peers.race import Race
from peers.tracking import Tracking

_REDUCTION = 0.7  # about one cycle a solve; tighter solves save few iterations
# The step follows the curvature met along the way, which on the free nodes is far below the
# Lipschitz constant. That saves two thirds of the iterations at α = 1e-5, and more below.
_DECAY_AND_MARGIN = 0.85, 2.0
_DECAY_AND_MARGIN_ON_REGIONS = 0.95, 1.2


def run(model: Model, race: Race, factorize: bool = False) -> None:
    system = model.system
    ops, alpha = system.operators, system.cost.alpha
    decay, margin = _DECAY_AND_MARGIN if ops.everywhere else _DECAY_AND_MARGIN_ON_REGIONS
    with closing(Tracking(system, _REDUCTION, factorize)) as tracking:
        curvature = lipschitz = tracking.lipschitz_constant()
        u = ahead = np.zeros_like(ops.M.W)
        y, p = tracking.state_and_adjoint(ahead, tracking.zero(), tracking.zero())
        t = 1.0
        while True:
            # The α term is in the proximal map, where it does not shorten the step.
            total = curvature + alpha
            new = system.cost.prox((curvature * ahead + ops.E.restrict(p)) / total, alpha / total)
            if race.is_over(new):
                return
            if (ahead - new) @ (ops.M.W * (new - u)) > 0:
                t = 1.0
            t, earlier_t = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            u, behind, ahead = new, ahead, extrapolate(new, u, (earlier_t - 1) / t)

            earlier_y = y
            y, p = tracking.state_and_adjoint(ahead, y, p)
            dy, du = y - earlier_y, ahead - behind
            seen = dy @ (ops.Mo.lumped * dy) / max(du @ (ops.M.W * du), np.finfo(float).tiny)
            curvature = min(lipschitz, max(decay * curvature, margin * seen))
