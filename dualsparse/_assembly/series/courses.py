"""Data that are given once for all steps, by way of the clock, or as a list with one a step."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dualsparse._assembly.checks import split_bounds
from dualsparse._assembly.forms import reusing_forms
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.series.clock import may_read
from dualsparse._assembly.series.late_binding import refuse_late_binding
from dualsparse._assembly.series.stand_ins import StandIns
from dualsparse._assembly.series.steps import Steps
from dualsparse._assembly.tables import by_name, is_array
from dualsparse._errors import InputError


def course(given: Any, name: str, steps: Steps) -> list[Any]:
    """One datum a step. A dict may hold a list for each candidate. Does not communicate."""
    given = steps.listed(by_name(given))
    if isinstance(given, Mapping) and any(map(_is_list, given.values())):
        columns = [course(value, f"{name}[{key!r}]", steps) for key, value in given.items()]
        return [dict(zip(given, row, strict=True)) for row in zip(*columns, strict=True)]
    if not (_is_list(given) or isinstance(given, tuple)):
        return [given] * len(steps)
    if len(given) != len(steps):
        includes_start = steps.times is not None and len(given) == len(steps) + 1
        raise InputError(
            f"{name} must have one entry for each of the {len(steps)} {steps.kind}s, but has "
            f"{len(given)}" + "; the first of the times is the start, and has none" * includes_start
        )
    entries = list(np.asanyarray(given) if is_array(given) else given)
    refuse_late_binding(entries, name, steps)
    return entries


def course_of_bounds(given: Any, name: str, steps: Steps) -> list[Any]:
    """From a pair whose sides may be lists, or from a list of pairs. Does not communicate."""
    if (listed := steps.listed(given)) is not given:
        return listed
    if given is None or isinstance(given, Mapping):
        return [given] * len(steps)
    if isinstance(given, list) and all(pair is None or isinstance(pair, tuple) for pair in given):
        return course(given, name, steps)
    below, above = split_bounds(given, name)
    lower = course(below, f"the lower of the {name}", steps)
    upper = course(above, f"the upper of the {name}", steps)
    pairs = list(zip(lower, upper, strict=True))
    is_steady = all(low is lower[0] and high is upper[0] for low, high in pairs)
    return pairs[:1] * len(steps) if is_steady else pairs


def read[T](
    nodes: Nodes,
    steps: Steps,
    data: list[Any],
    reader: Callable[[int, Any], T],
    in_each_step: bool = False,
) -> Iterator[T]:
    """What the reader makes of each step's datum, with the clock set. Call it on every rank.

    A step that repeats the one before gets the same object, unless it is read `in_each_step`.
    """
    is_listed = any(datum is not data[0] for datum in data)
    # Ranks must agree, and whether two equal numbers are one object is a matter of chance.
    is_listed = any(nodes.comm.allgather(is_listed))
    varies = in_each_step or is_listed or may_read(steps.clock, data[0])
    stand_ins = StandIns(nodes.V.mesh)
    with reusing_forms(nodes):
        for k, datum in enumerate(data):
            if not k or varies or (steps.layouts and steps.layouts[k] is not steps.layouts[k - 1]):
                try:
                    with steps.at(k):
                        found = reader(k, stand_ins.put_in(datum) if is_listed else datum)
                except InputError as error:
                    raise type(error)(f"in {steps.describe(k)}: {error}") from None
            yield found


def _is_list(given: Any) -> bool:
    return isinstance(given, list) or is_array(given)
