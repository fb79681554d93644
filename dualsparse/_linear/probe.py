"""What one solve, for a sample control, tells of the operator and of its solver."""

import math
from dataclasses import dataclass

import numpy as np

from dualsparse._discrete.state import StateSolver
from dualsparse._discrete.system import Operators
from dualsparse._linear.sizes import Sizes
from dualsparse._parallel import global_max, global_sum

_ROUGH, _ROUGH_ITERATIONS = 0.05, 2
_FINE, _FINE_ITERATIONS = 1e-6, 15  # good multigrid needs fewer
_MILD_CONTRAST = 100


@dataclass(frozen=True)
class Probe:
    gain: float  # ‖y‖²/‖u‖²: nearly the α at which the tracking term and the L² cost balance
    compliance: float  # the RMS of the state, for a total load of one
    reach: float  # the same for a control of unit norm
    safety: float  # the factor by which a preconditioned residual may understate the error
    is_reliable: bool  # whether multigrid is known to be good, so that no error can hide from it


def probe(ops: Operators, sizes: Sizes, solver: StateSolver) -> Probe:
    u = ops.E.sample
    load = ops.E.extend(ops.M.W * u)
    if is_reliable := solver.name == "multigrid" and _is_plain_diffusion(ops):
        y = solver.solve(load, _ROUGH)
        is_reliable = solver.iterations <= _ROUGH_ITERATIONS and solver.name == "multigrid"
    if not is_reliable:
        y = solver.solve(load, _FINE)
    # Krylov iterations grow as the root of the condition number.
    safety = max(1.0, (solver.iterations / _FINE_ITERATIONS) ** 2)
    seen, square, total = global_sum(ops.comm, y @ (ops.Mo @ y), ops.M.W @ u**2, np.abs(load).sum())
    size = sizes.root_mean_square(y)
    return Probe(
        max(seen, 0.0) / square, size / total, size / math.sqrt(square), safety, is_reliable
    )


def _is_plain_diffusion(ops: Operators) -> bool:
    """Symmetric, with no negative reaction and no high contrast, and observed everywhere."""
    if not (ops.A.symmetric and ops.everywhere):
        return False
    diagonal = ops.A.diagonal
    deficit = global_max(ops.comm, -(ops.A @ np.ones_like(diagonal)) / np.abs(diagonal))
    largest, least = global_max(ops.comm, diagonal), -global_max(ops.comm, -diagonal, -math.inf)
    return deficit < 1e-12 and largest < _MILD_CONTRAST * least
