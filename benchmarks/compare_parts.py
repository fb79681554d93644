"""Time dualsparse and its peers on the parts, to one error in the control. Prints Markdown."""

import argparse
from functools import partial

from contest import Rules, hold, parse
from gmsh_parts import PARTS
from harness import COMM, heading, row
from threadpoolctl import threadpool_limits

import dualsparse

NAMES = ("TAO", "APG", "skglm")
ERROR = 1e-3
REFERENCE_TOLERANCE = 1e-6
QUICK_RESOLUTION = 0.15
FACTORIZED = ("board", "aquifer", "laminate")  # a Cholesky factor serves better than multigrid


def entrants(part: str) -> dict[str, str]:
    """The peer that runs on this part, for each column that has one."""
    suffix = ", Cholesky" if part in FACTORIZED else ""
    peers = {name: name + suffix for name in ("TAO", "APG")}
    return peers | {"skglm": "skglm"} if part == "leak" else peers


def cells(part: str, resolution: float, columns: list[str], rules: Rules) -> list[str]:
    peers = {column: name for column, name in entrants(part).items() if column in columns}
    V, data = PARTS[part].data(resolution, COMM)
    new_problem = partial(dualsparse.Problem, V, discretization="lumped", **data)
    outcome = hold(new_problem, peers.values(), rules)
    verdicts = (outcome.verdict(peers.get(column, column), ERROR) for column in columns)
    return [part, f"{outcome.ours[ERROR]:.2f}", *verdicts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seconds", type=float, default=10, help="stop a peer after this long")
    arguments = parse(parser, NAMES, cap=10, rounds=1)
    resolution = QUICK_RESOLUTION if arguments.quick else 1.0
    rules = Rules(
        [ERROR], REFERENCE_TOLERANCE, arguments.rounds, arguments.cap, most_cap=arguments.seconds
    )

    title = f"Peers on the parts at an error of {ERROR:.0e}, as multiples of dualsparse's time"
    heading(title, "part", "dualsparse (s)", *arguments.peers)
    for part in arguments.parts:
        row(*cells(part, resolution, arguments.peers, rules))
    print("\nIn brackets is the least error that a peer had reached when it was stopped.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
