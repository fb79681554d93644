"""The iterations. They see a discrete system and its linear solvers, and nothing else."""

from dualsparse._methods.auto import Auto
from dualsparse._methods.base import Builder, Method, Task
from dualsparse._methods.confirmed import Confirmed
from dualsparse._methods.limited import within_limits
from dualsparse._methods.newton import Newton
from dualsparse._methods.proximal import Proximal
from dualsparse._methods.sgs import Sgs
from dualsparse._methods.sncg import Sncg
from dualsparse._methods.subspace import Subspace
from dualsparse._records.result import Start

METHODS: dict[str, Builder] = {
    "auto": Auto,
    "sgs": Sgs,
    "sncg": Sncg,
    "newton": Newton,
    "subspace": Subspace,
}


def build_method(name: str, task: Task, start: Start | None) -> Method:
    build = within_limits(name, METHODS[name], task)
    return (Confirmed if task.system.cost.alpha else Proximal)(task, start, build)
