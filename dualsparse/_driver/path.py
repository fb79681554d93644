"""Solutions for a sequence of β."""

import copy
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import ufl

from dualsparse._driver.settings import check_problem
from dualsparse._driver.solve import solve
from dualsparse._errors import InputError
from dualsparse._problem.fields import Field
from dualsparse._problem.problem import Problem
from dualsparse._results.solution import Solution
from dualsparse._system import extrapolate

_ITERATE = ("iterate_y", "iterate_p", "lambda", "M_mu")
_FARTHEST = 2.0  # extrapolate by at most this many of the last step


def path(problem: Problem, betas: Iterable[Field], **options: Any) -> Iterator[Solution]:
    """Yield the solution for each β in turn, with one set-up and warm starts.

    Going down from `problem.beta_max()` in small steps is fastest. `options` are those of `solve`,
    except `checkpoint`.
    """
    walker = PathWalker(problem, options)
    if not np.iterable(betas) or isinstance(betas, str | ufl.core.expr.Expr):
        raise InputError(f"betas must be a sequence of values of beta, not {betas!r}")
    return walker.walk(betas)


class PathWalker:
    """Solves for one β after another, each from a guess made of the last two solutions."""

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        check_problem(problem)
        if options.get("checkpoint") is not None:
            raise InputError("checkpoint holds one problem, not several beta; save each solution")
        self._problem, self._options = problem, dict(options)
        self._start = self._options.pop("start", None)
        self._known: list[tuple[float, Solution]] = []

    def walk(self, betas: Iterable[Field]) -> Iterator[Solution]:
        for beta in betas:
            yield (solution := self.solve(beta))
            if solution.status == "interrupted":
                return

    def solve(self, beta: Field) -> Solution:
        problem = self._problem.replace(beta=beta)
        solution = self._start = solve(problem, start=self._guess(beta), **self._options)
        self._known = [*self._known[-1:], (float(beta), solution)] if isinstance(beta, Real) else []
        return solution

    def _guess(self, beta: Field) -> Solution | None:
        if len(self._known) < 2 or not isinstance(beta, Real):
            return self._start
        (old_beta, old), (new_beta, new) = self._known
        if old_beta == new_beta:
            return new
        weight = (float(beta) - new_beta) / (new_beta - old_beta)
        if abs(weight) > _FARTHEST:
            return new
        guess = copy.copy(new)
        guess._columns = {
            n: extrapolate(new._columns[n], old._columns[n], weight) for n in _ITERATE
        }
        return guess
