"""The second derivative of the equation, weighted by the adjoint, as part of the tracking term."""

from dataclasses import replace

import numpy as np

from dualsparse._discrete.equation import Equation
from dualsparse._discrete.observation import NoObservation, Observation
from dualsparse._discrete.penalised import PenalisedObservation
from dualsparse._discrete.stacked import Stack, StackedObservation
from dualsparse._discrete.system import System
from dualsparse._parallel import Array, global_max, global_sum

_NEGLIGIBLE = 1e-8  # of the largest density; rounding would otherwise spread it over all nodes
_WIDE = 0.25  # of the domain; on so much of it, the preconditioner takes it for a mass matrix


def convex_part(system: System, equation: Equation, y: Array, p: Array) -> Array | None:
    """A diagonal, or None if it is zero. The methods need a convex problem."""
    ops, diagonal = system.operators, equation.curvature(y, p)
    density = diagonal / ops.A.volumes
    kept = density > _NEGLIGIBLE * global_max(ops.comm, np.abs(density))
    return diagonal * kept if global_sum(ops.comm, kept.sum())[0] else None


def with_curvature(system: System, stack: Stack, diagonal: Array, centre: Array) -> System:
    """Its tracking term gains ½ (y − centre)ᵀ diag(diagonal) (y − centre)."""
    ops, load = system.operators, diagonal * centre
    volumes = ops.A.volumes
    covered, whole, c = global_sum(ops.comm, volumes @ (diagonal > 0), volumes.sum(), load @ centre)

    def added(plain: Observation, part: Array) -> Observation:
        Mo = PenalisedObservation(ops.comm, plain, part)
        Mo.of_cells = plain.of_cells or covered > _WIDE * whole
        return Mo

    if isinstance(plain := ops.Mo, StackedObservation):
        factors, parts = np.where(plain.factors, plain.factors, 1.0), []
        for k, own in enumerate(stack.split(diagonal)):
            tracked = plain.parts[k] if plain.factors[k] else NoObservation(ops.comm, 0 * own)
            parts.append(added(tracked, own / factors[k]))
        Mo: Observation = StackedObservation(parts, factors, stack)
    else:
        Mo = added(plain, diagonal)
    return replace(system, operators=replace(ops, Mo=Mo), g=system.g + load, c=system.c + c / 2)
