"""The sizes that a problem's tolerances and first guesses refer to."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dualsparse._discrete.system import Point, System
from dualsparse._discrete.vectors import clip
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array, global_max, global_sum

_NEGLIGIBLE = 1e-4  # of the usual control; errors are not measured against one smaller than this


@dataclass(frozen=True)
class Scales:
    gain: float  # the α at which the L² cost would match the tracking term, or else the L¹ term
    norm: float  # of the control that the target or the limits ask for, if β were zero
    total: float  # ∫|u| of a constant control of that norm
    idle: float  # the tracking term without a control
    sensitivities: Array  # how far a control of unit norm moves each constraint

    @property
    def least_norm(self) -> float:
        return _NEGLIGIBLE * self.norm


def scales_of(system: System, solvers: LinearSolvers, uncontrolled: Point) -> Scales:
    cost, constraints, M = system.cost, system.constraints, system.cost.M
    p, gain = system.operators.E.restrict(uncontrolled.p), solvers.gain
    # What is observed may be blind to the constant control of the probe, but not to this one.
    if idle := system.tracking(uncontrolled.y):
        seen = M.norm(p) ** 2 / (2 * idle)
        gain = gain if gain > _NEGLIGIBLE * seen else seen
    unbounded = p / (cost.alpha + gain or 1.0)
    norm = M.norm(clip(unbounded, cost.lower, cost.upper)) or M.norm(unbounded)

    sensitivities = np.zeros(0)
    if constraints.exist:
        sensitivities = constraints.sensitivities(solvers.probe.reach, M.W)
        sensitivities[sensitivities == 0] = 1.0  # a row that nothing moves
        violations = constraints.violations(uncontrolled.y, np.zeros_like(p))
        norm = global_max(M.comm, violations / sensitivities, norm)
    root = math.sqrt(solvers.sizes.controlled)
    if norm and not gain:
        u = np.full_like(p, norm / root)
        gain = global_sum(M.comm, replace(cost, alpha=0.0).value(u, M @ u))[0] / norm**2
    return Scales(gain, norm, norm * root, idle, sensitivities)
