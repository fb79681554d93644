"""Clarabel, an interior-point method, on the sparse QP."""

from functools import partial

import clarabel
import numpy as np
from scipy import sparse

from dualsparse._assembly.model import Model
from dualsparse._parallel import Array
from peers.isolation import within
from peers.quadratic_program import QuadraticProgram
from peers.race import Race

_SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "direct_solve_method": "faer",  # supernodal, and faster than QDLDL on large meshes
    "iterative_refinement_enable": False,  # a quarter faster, and as accurate
}


def run(model: Model, race: Race) -> None:
    """Clarabel shows no iterates, so each tolerance is a fresh attempt on a fresh clock."""
    program = QuadraticProgram(model.system)
    for error in sorted(race.errors, reverse=True):
        # The control's error lies between the gap and its root.
        for tolerance in error**1.5 * np.array([1, 1e-2, 1e-4]):
            if error in race.seconds or race.timed_out:
                break
            race.restart_clock()
            control = within(race.cap, partial(solve, program, tolerance))
            if control is None:
                race.timed_out = True
            else:
                race.is_over(control)


def solve(program: QuadraticProgram, tolerance: float) -> Array:
    settings = clarabel.DefaultSettings()
    for name, value in _SETTINGS.items():
        setattr(settings, name, value)
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    rows = sparse.vstack([program.equations, -program.parts, program.parts], format="csc")
    limits = np.r_[program.load, np.zeros_like(program.limits), program.limits]
    equations = program.load.size
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(limits.size - equations)]
    solver = clarabel.DefaultSolver(program.hessian, program.linear, rows, limits, cones, settings)
    return program.control(np.array(solver.solve().x))
