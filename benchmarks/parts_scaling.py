"""The six parts on ten times the nodes, and on two ranks."""

import math

import parts
from harness import heading, on_ranks, row
from parts import PARTS, RESOLUTION

TASKS = ("lumped", "forward")


def nodes(name: str, resolution: float) -> int:
    return math.prod(max(1, round(resolution * count)) + 1 for count in PARTS[name].cells)


def main() -> None:
    title = "Ours, with the forward solve's in brackets"
    heading(title, "part", "nodes", "growth of the time per node", "memory", "speed-up on 2 ranks")
    for name, part in PARTS.items():
        # From a third of the usual nodes to over three times as many.
        factor = 10 ** (0.5 / len(part.cells))
        low, high = RESOLUTION / factor, RESOLUTION * factor
        while nodes(name, high) < 10 * nodes(name, low):
            high *= 1.01
        small = on_ranks(1, parts.__file__, name, low, dict.fromkeys(TASKS, 2))
        large, two = (
            on_ranks(n, parts.__file__, name, high, dict.fromkeys(TASKS, 1)) for n in (1, 2)
        )
        ratio = nodes(name, high) / nodes(name, low)
        growth = [large[task]["seconds"] / small[task]["seconds"] / ratio for task in TASKS]
        speed_up = [large[task]["seconds"] / two[task]["seconds"] for task in TASKS]
        row(
            name,
            f"{nodes(name, low):,} to {nodes(name, high):,}",
            "{:.2f} ({:.2f})".format(*growth),
            f"{large['lumped']['peak'] / large['forward']['peak']:.2f}",
            "{:.2f} ({:.2f})".format(*speed_up),
        )


if __name__ == "__main__":
    main()
