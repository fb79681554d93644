"""The speed of two ranks over one, beside that of the forward solve."""

import forward_solves
from harness import QUICK, heading, mesh_name, on_ranks, row


def main() -> None:
    n, turns = (8, 1) if QUICK else (64, 3)
    runs: dict[int, list[dict]] = {1: [], 2: []}
    for _ in range(turns):  # in turn, so that a slow spell of the machine meets both
        for ranks, found in runs.items():
            found.append(on_ranks(ranks, forward_solves.__file__, n, 3, 2))

    heading(f"Speed of 2 ranks over 1, {mesh_name(n, 3)}", "solver", "speed-up", "iterations")
    for name in runs[1][0]:
        one, two = (min(run[name]["seconds"] for run in found) for found in runs.values())
        iterations = (str(found[0][name]["iterations"]) for found in runs.values())
        row(name, f"{one / two:.2f}", ", ".join(iterations))


if __name__ == "__main__":
    main()
