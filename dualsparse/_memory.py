"""How much memory there is."""

import math
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> float:
    """In bytes; the container's, if that has less."""
    limits = [math.inf]
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def machine_sum(comm: MPI.Comm, value: float) -> float:
    """Over the ranks that share this one's memory."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    total = machine.allreduce(value)
    machine.Free()
    return total
