"""Over-relaxed ADMM that splits the quadratic terms from the L¹ term and the bounds."""

import math
from dataclasses import replace

import numpy as np

from dualsparse._assembly.model import Model
from dualsparse._linear.solvers import LinearSolvers
from peers.race import Race

# A multiple of √(α gain), the geometric mean of the extreme curvatures. Smaller and larger
# multiples, and higher powers of α, took more iterations.
_PENALTY = 0.45
_RELAXATION = 1.9


def run(model: Model, race: Race) -> None:
    system = model.system
    ops, alpha = system.operators, system.cost.alpha
    solvers = LinearSolvers(ops, {})
    try:
        penalty = _PENALTY * math.sqrt(alpha * solvers.gain)
        # The α term is in this block: in the other, it cost up to twice the iterations.
        weight = alpha + penalty
        coupled = solvers.held_multipliers(replace(system.cost, alpha=weight))
        y, p = np.zeros_like(system.f), np.zeros_like(system.f)
        z, multiplier = np.zeros_like(ops.M.W), np.zeros_like(ops.M.W)
        while True:
            u = (penalty * (z - multiplier) + ops.E.restrict(p)) / weight
            # One warm-started PRESB sweep. GMRES saves iterations, but fewer than it costs.
            correction = coupled.correct(system.defects(y, p, ops.M.W * u), tolerance=math.inf)
            y, p = y + correction.dy, p + correction.dp
            u += ops.E.restrict(correction.dp) / weight
            trial = z + _RELAXATION * (u - z) + multiplier
            z = system.cost.prox(trial, alpha / penalty)
            multiplier = trial - z
            if race.is_over(z):
                return
    finally:
        solvers.destroy()
