"""A control of the user's own, judged as a solve's would be."""

from collections.abc import Mapping
from typing import Any

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.outcome import Outcome


def evaluate[S: Outcome](
    problem: AnyProblem[S],
    control: Any,
    *,
    petsc_options: Mapping[str, Any] | None = None,
) -> S:
    """The state, adjoint and objective of a given control. Call it on every rank.

    The solution's status is "evaluated", and its `gap` bounds how much better the optimum is.

    Args:
        problem: what the control is for.
        control: a field, which is taken at the control nodes. With `Candidates`, a number or a
            dict of levels; those that it leaves out are off. For a series, also a list with one
            of these a step, or a dict of lists.
        petsc_options: as for `solve`.

    Raises:
        InputError: if the control is outside the problem's bounds, or if its loads do not sum to
            zero on an insulated body.
    """
    return handle_of(problem).evaluate(control, petsc_options)
