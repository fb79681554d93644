"""The parts on ten times the nodes, and on two ranks."""

import parts
from gmsh_parts import PARTS
from harness import COMM, heading, on_ranks, row
from meshing import meshed
from parts import RESOLUTION

TASKS = ("lumped", "forward")


def nodes(name: str, resolution: float) -> int:
    part = PARTS[name]
    return meshed(part.geometry, part.width / resolution, COMM).geometry.index_map().size_global


def main() -> None:
    title = "Ours, with the forward solve's in brackets"
    heading(title, "part", "nodes", "growth of the time per node", "memory", "speed-up on 2 ranks")
    for name, part in PARTS.items():
        # From a third of the usual nodes to over three times as many.
        factor = 10 ** (0.5 / part.dimension)
        low, high = RESOLUTION / factor, RESOLUTION * factor
        few = nodes(name, low)
        while (many := nodes(name, high)) < 10 * few:  # the nodes on the walls grow more slowly
            high *= 1.02 * (10 * few / many) ** (1 / part.dimension)
        small = on_ranks(1, parts.__file__, name, low, dict.fromkeys(TASKS, 2))
        large, two = (
            on_ranks(n, parts.__file__, name, high, dict.fromkeys(TASKS, 1)) for n in (1, 2)
        )
        ratio = many / few
        growth = [large[task]["seconds"] / small[task]["seconds"] / ratio for task in TASKS]
        speed_up = [large[task]["seconds"] / two[task]["seconds"] for task in TASKS]
        row(
            name,
            f"{few:,} to {many:,}",
            "{:.2f} ({:.2f})".format(*growth),
            f"{large['lumped']['peak'] / large['forward']['peak']:.2f}",
            "{:.2f} ({:.2f})".format(*speed_up),
        )


if __name__ == "__main__":
    main()
