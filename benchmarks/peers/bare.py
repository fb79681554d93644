"""Our own iteration under the peers' rules: stopped by the judge, and with no certificate."""

import numpy as np

from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.auto import Auto
from dualsparse._methods.base import Task
from dualsparse._system import Point, System
from dualsparse._zero_control import least_norm
from peers.race import Race


def run(system: System, race: Race) -> None:
    solvers = LinearSolvers(system.operators, {})
    try:
        y, zero = solvers.state.solve(system.f), np.zeros_like(system.beta)
        p = solvers.adjoint.solve(system.g - system.operators.Mo @ y, accuracy=1e-3)
        uncontrolled = Point(y, p, zero, zero)
        floor = least_norm(system, uncontrolled, solvers.gain)
        tol = min(race.errors) / 3
        method = Auto(Task(system, solvers, uncontrolled, floor, tol, True, True), None)
        while not race.is_over(method.control):
            method.step()
    finally:
        solvers.destroy()
