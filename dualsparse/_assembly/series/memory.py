"""Whether a series fits in memory, known before any of it is taken."""

from dualsparse._assembly.nodes import Nodes
from dualsparse._memory import machine_memory, machine_sum
from dualsparse._parallel import require

# For each node and step.
_BYTES = 600
_SPARE_BYTES = 160  # the share of that for Krylov vectors, or for a basis
_SPARE_AT_ANY_SIZE = 100e6


def spare_bytes(nodes: Nodes, count: int) -> float:
    return max(_SPARE_BYTES * count * nodes.index_map.size_global, _SPARE_AT_ANY_SIZE)


def require_room(nodes: Nodes, count: int, kind: str) -> None:
    needed, available = _BYTES * count * machine_sum(nodes.comm, nodes.owned), machine_memory()
    require(
        nodes.comm,
        needed <= available,
        f"{count:,} {kind}s on {nodes.index_map.size_global:,} nodes need about "
        f"{needed / 1e9:,.1f} GB of memory on a machine that has {available / 1e9:,.1f} GB, at "
        f"{_BYTES} bytes for each node and {kind}. Take fewer {kind}s or a coarser mesh, or run on "
        "more machines",
    )
