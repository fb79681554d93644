"""Which method solves which problem. docs/development.md has the same table."""

from collections.abc import Callable
from functools import partial

from dualsparse._discrete.observation import support
from dualsparse._discrete.system import Operators
from dualsparse._errors import InputError
from dualsparse._methods.auto import Auto
from dualsparse._methods.base import Builder, Method, Task
from dualsparse._methods.confirmed import Confirmed
from dualsparse._methods.continuation import continuation_levels
from dualsparse._methods.newton import Newton
from dualsparse._methods.plain_first import PlainFirst
from dualsparse._methods.proximal import Proximal
from dualsparse._methods.reductions import ByEquation, ByStates, Reduction
from dualsparse._methods.sgs import Sgs
from dualsparse._methods.sncg import Sncg
from dualsparse._methods.subspace import Subspace
from dualsparse._methods.working_set import WorkingSet
from dualsparse._parallel import global_max, global_sum
from dualsparse._records.result import Start

_OVERLAP = 0.25  # of the smaller region, from which on the block preconditioner does better
_MOST_LEVELS_FOR_SGS = 2  # of continuation; beyond, its iterates are no help to Newton
# The rows whose adjoints cost about as much as an augmented Lagrangian. In 2D solves are cheaper,
# and on the way to α = 0 the rows serve many problems.
_ROWS, _CHEAP_ROWS = 150, 500


def _first_of_auto(task: Task, start: Start | None) -> Builder:
    sgs_was_slow = start is not None and start.method == Newton.name
    sgs_is_slow = sgs_was_slow or continuation_levels(task) > _MOST_LEVELS_FOR_SGS
    return _first(
        (not _overlap(task.system.operators), Subspace),
        (task.system.cost.lumps_mass or sgs_is_slow, Newton),
        (True, Sgs),
    )


METHODS: dict[str, Builder] = {
    "auto": partial(Auto, first=_first_of_auto),
    "sgs": Sgs,
    "sncg": Sncg,
    "newton": Newton,
    "subspace": Subspace,
}


def build_method(name: str, task: Task, start: Start | None) -> Method:
    system, plain, takes_limits = task.system, METHODS[name], name in ("auto", Newton.name)
    is_limited, alpha = system.constraints.exist, system.cost.alpha
    if is_limited and not takes_limits:
        given = "constraints or a ramp" if system.constraints.named else "state_bounds"
        raise InputError(f'method={name!r} cannot be combined with {given}; use "auto" or "newton"')
    is_schedule = len(system.operators.A.blocks) > 1 and not system.operators.E.is_field
    has_states = name == "auto" and task.solvers.has_states
    may_reduce = takes_limits and (is_limited or is_schedule or has_states)
    outer = Confirmed if alpha else Proximal

    def working_set(kind: Callable[[Task], Reduction]) -> Builder:
        build = partial(WorkingSet, kind=kind)
        return partial(Confirmed, build=build) if alpha else build

    most_rows = _most_rows if name == "auto" else lambda _: 0
    return _first(
        (may_reduce and ByEquation(task).fits(), working_set(ByEquation)),
        (may_reduce and ByStates(task).fits(), working_set(ByStates)),
        (is_limited, partial(outer, build=partial(PlainFirst, plain=plain, most_rows=most_rows))),
        (True, partial(outer, build=plain)),
    )(task, start)


def _first(*routes: tuple[bool, Callable[..., Method]]) -> Builder:
    return next(builder for applies, builder in routes if applies)


def _most_rows(task: Task) -> float:
    """That may bind, if a working set is to have an adjoint for each. It also needs few modes."""
    ops, cost, rows = task.system.operators, task.system.cost, task.system.constraints.rows
    has_groups = cost.is_shared and global_max(ops.comm, cost.beta) > 0
    if _overlap(ops) or has_groups or (len(ops.A.blocks) > 1 and ops.Mo.rank):
        return 0
    are_cheap = ops.A.dimension == 2 or task.final_alpha is not None
    return min(_CHEAP_ROWS if are_cheap else _ROWS, task.solvers.store.row_capacity / 2) - len(rows)


def _overlap(ops: Operators) -> bool:
    """Whether the control acts inside the observed cells, so that all its modes are seen."""
    if not (ops.E.follows_cells and ops.Mo.of_cells):
        return False
    controlled, observed = ops.E.lumped(ops.M.W) > 0, support(ops.Mo)
    counts = global_sum(ops.comm, (controlled & observed).sum(), controlled.sum(), observed.sum())
    return counts[0] > _OVERLAP * min(counts[1:])
