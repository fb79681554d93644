"""Solutions for a sequence of β."""

import copy
import math
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import ufl

from dualsparse._driver.settings import check_problem
from dualsparse._driver.signals import held_signals
from dualsparse._driver.solve import solve
from dualsparse._errors import InputError
from dualsparse._problem.fields import Field
from dualsparse._problem.problem import Problem
from dualsparse._results.solution import Solution

_ITERATE = ("iterate_y", "iterate_p", "lambda", "M_mu")
_POINTS = 3
_LARGEST_AMPLIFICATION = 8.0  # equal steps give 7


def path(problem: Problem, betas: Iterable[Field], **options: Any) -> Iterator[Solution]:
    """Yield the solution for each β in turn, with one set-up and warm starts.

    Going down from `problem.beta_max()` in small steps is fastest. `options` are those of `solve`,
    except `checkpoint`. With `raise_on_failure=False`, a signal ends the path with a solution whose
    status is "interrupted".
    """
    walker = PathWalker(problem, options)
    if not np.iterable(betas) or isinstance(betas, str | ufl.core.expr.Expr):
        raise InputError(f"betas must be a sequence of values of beta, not {betas!r}")
    return walker.walk(betas)


class PathWalker:
    """Solves for one β after another, each from a guess made of the last few solutions."""

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        check_problem(problem)
        if options.get("checkpoint") is not None:
            raise InputError("checkpoint holds one problem, not several beta; save each solution")
        self._problem, self._options = problem, dict(options)
        self._start = self._options.pop("start", None)
        self._known: list[tuple[float, Solution]] = []

    def walk(self, betas: Iterable[Field]) -> Iterator[Solution]:
        if self._options.get("raise_on_failure", True):
            for beta in betas:
                yield self.solve(beta)
            return
        # One hold for the whole path: a signal that no solve has answered interrupts the next.
        with held_signals(self._problem.V.mesh.comm) as signals:
            for beta in betas:
                if (solution := self.solve(beta)).status == "interrupted":
                    signals.answer()
                    break
                with signals.away():
                    yield solution
            else:
                return
        yield solution

    def solve(self, beta: Field) -> Solution:
        with held_signals(self._problem.V.mesh.comm) as signals:
            problem = self._problem.replace(beta=beta)
            solution = self._start = solve(problem, start=self._guess(beta), **self._options)
            if solution.status == "interrupted":
                signals.answer()
        if isinstance(beta, Real):
            others = [known for known in self._known if known[0] != float(beta)]
            self._known = [*others, (float(beta), solution)][-_POINTS:]
        else:
            self._known = []
        return solution

    def _guess(self, beta: Field) -> Solution | None:
        """Polynomial extrapolation in β, from as many solutions as keeps it tame."""
        if not isinstance(beta, Real):
            return self._start
        known, at = self._known, float(beta)
        while len(known) > 1:
            betas = [value for value, _ in known]
            weights = [math.prod((at - b) / (a - b) for b in betas if b != a) for a in betas]
            if sum(map(abs, weights)) <= _LARGEST_AMPLIFICATION:
                guess = copy.copy(known[-1][1])
                guess._columns = {
                    name: np.dot(weights, [solution._columns[name] for _, solution in known])
                    for name in _ITERATE
                }
                return guess
            known = known[1:]
        return self._start
