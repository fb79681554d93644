"""Whether a series fits in memory, known before any of it is taken."""

import math
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dualsparse._assembly.nodes import Nodes
from dualsparse._parallel import require

# For each node and step.
_BYTES = 600
_SPARE_BYTES = 160  # the share of that for Krylov vectors, or for a basis
_SPARE_AT_ANY_SIZE = 100e6

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def spare_bytes(nodes: Nodes, count: int) -> float:
    return max(_SPARE_BYTES * count * nodes.index_map.size_global, _SPARE_AT_ANY_SIZE)


def require_room(nodes: Nodes, count: int, kind: str) -> None:
    """Ranks on one machine share its memory."""
    machine = nodes.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = _BYTES * count * machine.allreduce(nodes.owned), _memory()
    machine.Free()
    require(
        nodes.comm,
        needed <= available,
        f"{count:,} {kind}s on {nodes.index_map.size_global:,} nodes need about "
        f"{needed / 1e9:,.1f} GB of memory on a machine that has {available / 1e9:,.1f} GB, at "
        f"{_BYTES} bytes for each node and {kind}. Take fewer {kind}s or a coarser mesh, or run on "
        "more machines",
    )


def _memory() -> float:
    """Of this machine, or of the container if that has less."""
    limits = [math.inf]
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
