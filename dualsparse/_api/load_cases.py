"""Several steady problems that must share one placement."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.handle import Handle
from dualsparse._api.problem import Problem
from dualsparse._api.series import Series
from dualsparse._assembly.series.cases import assemble_cases
from dualsparse._driver.workspace import free_abandoned_problems
from dualsparse._errors import InputError
from dualsparse._parallel import require
from dualsparse._profiling import event, single_threaded_blas


class LoadCases(AnyProblem[Series]):
    """Each case gets its own control, and all act on one support.

    It borrows the problems' matrices, so they must stay open while it is in use. In `replace`, the
    target, the source, the bounds and the operator may be lists with one entry a case, or dicts by
    the names of the cases.

    Args:
        problems: "lumped" problems with the same space, control region, α and β. If they come in
            a dict, its names serve in the result, as in `series["winter"]`.
        weights: positive, one a case, in order or by name. Default: equal, summing to 1.

    Raises:
        InputError: on every rank, if the cases do not match.
    """

    @event("Assemble")
    @single_threaded_blas()
    def __init__(
        self,
        problems: Sequence[Problem] | Mapping[str, Problem],
        weights: ArrayLike | Mapping[str, float] | None = None,
    ) -> None:
        names = tuple(problems) if isinstance(problems, Mapping) else ()
        problems = list(problems.values()) if isinstance(problems, Mapping) else problems
        if not isinstance(problems, Sequence) or not problems:
            raise InputError("LoadCases takes a list of one or more problems, or a dict of them")
        if odd := [name for name in names if not isinstance(name, str)]:
            raise InputError(f"the names of load cases must be strings, but one is {odd[0]!r}")
        for k, problem in zip(names or range(len(problems)), problems, strict=True):
            if not isinstance(problem, Problem):
                raise InputError(f"load case {k!r} must be a Problem, not {type(problem).__name__}")
        handles = [handle_of(problem) for problem in problems]
        free_abandoned_problems(handles[0].comm)
        comm = handles[0].comm
        require(comm, names == comm.bcast(names), "the load cases must be the same on every rank")
        model = assemble_cases([handle.model for handle in handles], weights, names)
        lenders = [handle.workspace for handle in handles]
        super().__init__(Handle.of(model, Series, lenders), problems[0].beta)
