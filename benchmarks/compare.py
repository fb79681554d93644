"""Time dualsparse and its peers to the same true error in the control. Prints Markdown."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass

from contest import Rules, hold, parse
from harness import heading, row
from peers import MULTIGRID_PEERS, PEERS, SENSOR_PEERS
from threadpoolctl import threadpool_limits

import dualsparse

NAMES = [name for name in PEERS if name not in SENSOR_PEERS]
ERRORS = (1e-3, 1e-6)
ALPHAS = (1e-3, 1e-5, 1e-7)
REFERENCE_TOLERANCE = 1e-10
CELLS = {"small": {2: 100, 3: 16}, "large": {2: 316, 3: 46}}  # a side, by dimension
QUICK_CELLS = {"tiny": {2: 24, 3: 7}}
LEAST_CAP = 3.0  # seconds
FACTORIZED_NODES = {2: 150_000, 3: 40_000}  # beyond these, no peer that factorizes is run


@dataclass(frozen=True)
class Case:
    n: int
    dim: int
    alpha: float

    @property
    def nodes(self) -> int:
        return (self.n + 1) ** self.dim

    def problem(self) -> dualsparse.Problem:
        return dualsparse.gallery.waves(self.n, self.dim, alpha=self.alpha, discretization="lumped")


def rows(case: Case, names: list[str], rules: Rules) -> Iterator[list[str]]:
    may_factorize = case.nodes <= FACTORIZED_NODES[case.dim]
    entrants = [name for name in names if may_factorize or name in MULTIGRID_PEERS]
    outcome = hold(case.problem, entrants, rules)
    for error, seconds in outcome.ours.items():
        labels = [f"{case.dim}D", f"{case.nodes:,}", f"{case.alpha:.0e}", f"{error:.0e}"]
        yield [*labels, f"{seconds:.3f}", *(outcome.verdict(name, error) for name in names)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=CELLS, help="only these meshes")
    parser.add_argument("--dim", type=int, nargs="+", choices=(2, 3), default=(2, 3))
    parser.add_argument("--alpha", type=float, nargs="+", default=ALPHAS)
    parser.add_argument("--error", type=float, nargs="+", default=ERRORS)
    arguments = parse(parser, NAMES, cap=12, rounds=3)
    least_cap = 0.0 if arguments.quick else LEAST_CAP
    rules = Rules(arguments.error, REFERENCE_TOLERANCE, arguments.rounds, arguments.cap, least_cap)

    sizes = {size: cells for size, cells in CELLS.items() if arguments.size in (None, size)}
    for size, cells in (QUICK_CELLS if arguments.quick else sizes).items():
        title = f"Peers on {size} meshes, as multiples of dualsparse's time"
        heading(title, "", "nodes", "α", "error", "dualsparse (s)", *arguments.peers)
        for dim in arguments.dim:
            for alpha in arguments.alpha:
                for cells_of_row in rows(Case(cells[dim], dim, alpha), arguments.peers, rules):
                    row(*cells_of_row)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
