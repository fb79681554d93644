"""A problem's data: the arguments that `replace` can change."""

import dataclasses
from typing import Any, TypedDict

from dualsparse._assembly.constraint import checked_constraints
from dualsparse._assembly.setup import SetUp
from dualsparse._discrete.constraints import NET_LOAD, RAMP, Constraints
from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none, require


class Data(TypedDict, total=False):
    """As the user gave them."""

    target: Any
    source: Any
    alpha: Any
    beta: Any
    bounds: Any
    state_bounds: Any
    constraints: Any
    ramp: Any


def lumped_only(data: Data) -> list[str]:
    """The features in these data that need the "lumped" discretization. Does not communicate."""
    used = {
        "alpha=0": data.get("alpha") == 0,
        "state_bounds": data.get("state_bounds") is not None,
        "constraints": bool(checked_constraints(data.get("constraints"))),
        "target=None": data.get("target", True) is None,
        "ramp": data.get("ramp") is not None,
    }
    return [feature for feature, is_used in used.items() if is_used]


def read_constraints(setup: SetUp, data: Data, old: Constraints | None = None) -> Constraints:
    """The kinds that the data do not name stay as they are in the `old` ones."""
    comm = setup.layout.nodes.comm
    if old is None:
        bounds = setup.state_bounds(data["state_bounds"])
        old = Constraints(comm, bounds, setup.M.W.size, setup.implied_rows())
    elif "state_bounds" in data:
        old = dataclasses.replace(old, state_bounds=setup.state_bounds(data["state_bounds"]))
    if "constraints" not in data and "ramp" not in data:
        return old
    named = dict(old.named)
    ramp = named.pop(RAMP, None)
    if "constraints" in data:
        with all_or_none(comm):
            given = checked_constraints(data["constraints"])
        # In one order on all ranks, as each row takes collective calls.
        names = comm.bcast(list(given))
        require(comm, set(names) == set(given), "constraints must be the same on every rank")
        implied = {
            x: rows for x, rows in named.items() if x == NET_LOAD and setup.has_free_constant
        }
        if setup.has_free_constant and NET_LOAD in names:
            raise InputError(f"the operator adds a constraint {NET_LOAD!r}; name yours otherwise")
        named = {name: setup.rows(name, given[name]) for name in names} | implied
    if "ramp" in data:
        ramp = None if data["ramp"] is None else setup.ramp(data["ramp"])
    return dataclasses.replace(old, named=named | ({RAMP: ramp} if ramp else {}))
