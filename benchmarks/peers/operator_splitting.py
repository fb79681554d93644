"""OSQP, which is ADMM with one factorization, on the sparse QP."""

import numpy as np
import osqp
from scipy import sparse

from dualsparse._assembly.model import Model
from peers.isolation import within
from peers.quadratic_program import QuadraticProgram
from peers.race import Race

_PENALTY = 0.03  # over √α; fixed, so that one factorization serves throughout
_SETTINGS = {
    "verbose": False,
    "scaling": 0,  # equilibration undoes the program's scaling, and stalls at α ≤ 1e-5
    "adaptive_rho": False,
    "alpha": 1.8,
    "max_iter": 5,  # between judgements; each call goes on from the last
    "check_termination": 0,
}


def run(model: Model, race: Race) -> None:
    program = QuadraticProgram(model.system)
    race.restart_clock()
    # Judging is off the clock, so the child may rightly outlive the cap by a little.
    finished = within(1.2 * race.cap, lambda: _iterate(program, model.system.cost.alpha, race))
    vars(race).update({"timed_out": True} if finished is None else vars(finished))


def _iterate(program: QuadraticProgram, alpha: float, race: Race) -> Race:
    rows = sparse.vstack([program.equations, program.parts], format="csc")
    load = program.load
    lower, upper = np.r_[load, np.zeros_like(program.limits)], np.r_[load, program.limits]
    solver = osqp.OSQP()
    rho = _PENALTY / np.sqrt(alpha)
    solver.setup(program.hessian, program.linear, rows, lower, upper, rho=rho, **_SETTINGS)
    while not race.is_over(program.control(solver.solve(raise_error=False).x)):
        pass
    return race
