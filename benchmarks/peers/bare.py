"""Our own iteration under the peers' rules: stopped by the judge, and with no certificate."""

from dualsparse._api.solve import settings_from
from dualsparse._assembly.model import Model
from dualsparse._driver.certificate import Certifier
from dualsparse._driver.optimiser import task_of
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._methods.plan import METHODS
from peers.race import Race


def run(model: Model, race: Race) -> None:
    system, tol = model.system, min(race.errors) / 3
    solvers = LinearSolvers(system.operators, {})
    try:
        task = task_of(
            system, solvers, settings_from({"tol": tol}), Certifier(system, solvers, tol)
        )
        method = METHODS["auto"](task, None)
        while not race.is_over(method.control):
            method.step()
    finally:
        solvers.destroy()
