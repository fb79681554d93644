"""Our own iteration under the peers' rules: stopped by the judge, and with no certificate."""

from dualsparse._assembly.model import Model
from dualsparse._driver.certificate import Certifier
from dualsparse._driver.zero_control import least_norm
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.auto import Auto
from dualsparse._methods.base import Task
from peers.race import Race


def run(model: Model, race: Race) -> None:
    system = model.system
    solvers = LinearSolvers(system.operators, {})
    try:
        uncontrolled = solvers.uncontrolled(system, rough=True)
        floor = least_norm(system, uncontrolled, solvers.gain)
        tol = min(race.errors) / 3
        certified = Certifier(system, solvers, tol).objective_and_gap
        method = Auto(Task(system, solvers, uncontrolled, floor, tol, True, True, certified), None)
        while not race.is_over(method.control):
            method.step()
    finally:
        solvers.destroy()
