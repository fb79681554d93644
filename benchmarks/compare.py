"""Time dualsparse and its peers to the same true error in the control. Prints Markdown."""

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

from peers import MULTIGRID_PEERS, PEERS
from peers.race import Race, relative_error
from threadpoolctl import threadpool_limits

import dualsparse
from dualsparse._parallel import Array

ERRORS = (1e-3, 1e-6)
ALPHAS = (1e-3, 1e-5, 1e-7)
REFERENCE_TOLERANCE = 1e-10
CELLS = {"small": {2: 100, 3: 16}, "large": {2: 316, 3: 46}}  # a side, by dimension
QUICK_CELLS = {"tiny": {2: 24, 3: 7}}
CAP_RATIO, LEAST_CAP = 12, 3.0  # a peer stops at this multiple of our time, or these seconds
ROUNDS = 3  # the best time counts; a peer that misses an error is run only once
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
        """A new one each time, so that no solve inherits a multigrid hierarchy."""
        return dualsparse.gallery.waves(self.n, self.dim, alpha=self.alpha, discretization="lumped")


def timed_solve(problem: dualsparse.Problem, tol: float) -> tuple[Array, float]:
    """The control on the control nodes, and the seconds that it took."""
    start = time.perf_counter()
    solution = dualsparse.solve(problem, "auto", tol)
    seconds = time.perf_counter() - start
    return solution.control.x.array[problem._handle.model.layout.controlled], seconds


def our_seconds(case: Case, optimum: Array, error: float) -> float:
    """Of the first solve that truly reaches the error, starting from tol = error."""
    tol = error
    while tol > REFERENCE_TOLERANCE:
        with case.problem() as problem:
            control, seconds = timed_solve(problem, tol)
        if relative_error(control, optimum, problem._handle.model.system.cost.M.W) <= error:
            return seconds
        tol /= 3
    raise RuntimeError(f"no tolerance reaches an error of {error:g} in {case}")


def verdict(races: list[Race], error: float, ours: float) -> str:
    if not races:
        return "not run"
    if times := [race.seconds[error] for race in races if error in race.seconds]:
        return f"{min(times) / ours:.2f}"
    race = races[0]
    if race.timed_out:
        return f"> {math.floor(race.cap / ours)}"
    return f"ends at {race.least_error:.0e}"


def rows(case: Case) -> Iterator[list[str]]:
    races: dict[str, list[Race]] = {name: [] for name in PEERS}
    ours = dict.fromkeys(ERRORS, math.inf)
    entrants = PEERS if case.nodes <= FACTORIZED_NODES[case.dim] else MULTIGRID_PEERS
    with case.problem() as problem:
        optimum, _ = timed_solve(problem, REFERENCE_TOLERANCE)
        for _ in range(ROUNDS):
            ours = {error: min(ours[error], our_seconds(case, optimum, error)) for error in ERRORS}
            cap = max(CAP_RATIO * max(ours.values()), LEAST_CAP)
            for name, run in entrants.items():
                if all(len(race.seconds) == len(ERRORS) for race in races[name]):
                    races[name].append(
                        Race(optimum, problem._handle.model.system.cost.M.W, ERRORS, cap)
                    )
                    run(problem._handle.model.system, races[name][-1])
    for error, seconds in ours.items():
        labels = [f"{case.dim}D", f"{case.nodes:,}", f"{case.alpha:.0e}", f"{error:.0e}"]
        ratios = [verdict(races[name], error, seconds) for name in PEERS]
        yield [*labels, f"{seconds:.3f}", *ratios]


def print_row(cells: list[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to check the script")
    parser.add_argument("--size", choices=CELLS, help="only these meshes")
    parser.add_argument("--alpha", type=float, nargs="+", default=ALPHAS)
    arguments = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("the peers run on one rank")

    sizes = {size: cells for size, cells in CELLS.items() if arguments.size in (None, size)}
    header = ["", "nodes", "α", "error", "dualsparse (s)", *PEERS]
    for size, cells in (QUICK_CELLS if arguments.quick else sizes).items():
        print(f"\n### Peers on {size} meshes, as multiples of dualsparse's time\n")
        print_row(header)
        print_row(["---"] + ["---:"] * (len(header) - 1))
        for dim, n in cells.items():
            for alpha in arguments.alpha:
                for row in rows(Case(n, dim, alpha)):
                    print_row(row)
        print(flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
