"""The level of β at which a quantity that moves with it, smoothly and one way, meets a limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dualsparse._api.outcome import Outcome
from dualsparse._searches.warm_solver import Trial, WarmSolver

_CLOSE = 1e-3  # a value this near to the limit, as a share of it, ends the search
_NARROW = 1e-6  # as does a bracket this narrow, where the quantity jumps
_LONGEST_STRIDE = 10.0  # on the way down; a start from further away helps little


@dataclass(frozen=True)
class Limit:
    quantity: Callable[[Outcome], float]
    most: float
    power: int  # the quantity is nearly linear in this power of the level

    def holds(self, solution: Outcome) -> bool:
        return self.quantity(solution) <= self.most


def crossing(solver: WarmSolver, limit: Limit, top: Trial, guess: float, lowest: float) -> Trial:
    """The trial just inside the limit, below `top`; the one at `lowest` if there is no crossing.

    Secant steps, with bisection in place of any that leaves the bracket or gains too little.
    """
    aim, holds_above = (1 - _CLOSE / 2) * limit.most, limit.holds(top.solution)
    above, below = top, None
    previous = top.level, limit.quantity(top.solution)
    level, misses = max(guess, lowest), [math.inf, math.inf]
    while True:
        trial = solver.trial(level)
        value = limit.quantity(trial.solution)
        if (1 - _CLOSE) * limit.most <= value <= limit.most:
            return trial
        if (value <= limit.most) == holds_above:
            above = trial
        else:
            below = trial
        secant, previous = _secant(previous, (level, value), aim, limit.power), (level, value)
        if below is None:
            if level <= lowest:
                return trial
            level = max(secant if secant < level else 0.0, level / _LONGEST_STRIDE, lowest)
        elif above.level <= below.level * (1 + _NARROW):
            return above if holds_above else below
        else:
            misses.append(abs(value - aim))
            is_useful = below.level < secant < above.level and misses[-1] < misses[-3] / 2
            level = secant if is_useful else math.sqrt(below.level * above.level)


def _secant(old: tuple[float, float], new: tuple[float, float], aim: float, power: int) -> float:
    """From two pairs of a level and a value. Zero if the line does not reach the aim."""
    if old[1] == new[1]:
        return 0.0
    share = (aim - new[1]) / (old[1] - new[1])
    return max(new[0] ** power + share * (old[0] ** power - new[0] ** power), 0.0) ** (1 / power)
