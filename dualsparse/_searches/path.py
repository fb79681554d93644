"""Solutions for a sequence of β."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import ufl

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.outcome import Outcome
from dualsparse._assembly.fields import Field
from dualsparse._driver.signals import held_signals
from dualsparse._errors import InputError
from dualsparse._searches.warm_solver import WarmSolver


def path[S: Outcome](problem: AnyProblem[S], betas: Iterable[Field], **options: Any) -> Iterator[S]:
    """Yield the solution for each β in turn, with one set-up and warm starts.

    Going down from `problem.beta_max()` in small steps is fastest. `options` are those of `solve`,
    except `checkpoint`; `time_limit` is for the whole path, from this call on. With
    `raise_on_failure=False`, that or a signal ends the path with a solution whose status says so.
    """
    solver = WarmSolver(handle_of(problem), options)
    if not np.iterable(betas) or isinstance(betas, str | ufl.core.expr.Expr):
        raise InputError(f"betas must be a sequence of values of beta, not {betas!r}")
    return _solutions(solver, betas)


def _solutions[S: Outcome](solver: WarmSolver[S], betas: Iterable[Field]) -> Iterator[S]:
    if solver.settings.raise_on_failure:
        yield from map(solver.solve, betas)
        return
    # One hold for the whole path: a signal that no solve has answered interrupts the next.
    with held_signals(solver.handle.comm) as signals:
        for beta in betas:
            if (solution := solver.solve(beta)).status == "interrupted":
                signals.answer()
            if solution.status in ("interrupted", "time_limit"):
                break
            with signals.away():
                yield solution
        else:
            return
    yield solution
