"""The larger values of α through which a method comes down to a small one."""

import math
from dataclasses import replace

from dualsparse._discrete.system import System
from dualsparse._methods.base import Task

STRIDE = 5  # the factor between one α and the next

_EASY = 3000  # gain/α up to which Newton's method needs no continuation


def continuation_levels(task: Task) -> int:
    """How many larger values of α a cold start passes through."""
    difficulty = max(task.scales.gain / task.system.cost.alpha, _EASY)
    return math.ceil(math.log(difficulty / _EASY, STRIDE))


def at_level(system: System, level: int) -> System:
    return replace(system, cost=replace(system.cost, alpha=system.cost.alpha * STRIDE**level))
