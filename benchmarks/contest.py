"""What the comparisons share: our own time, the peers' races, and the verdicts."""

import argparse
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

from peers import PEERS
from peers.race import Race, relative_error

import dualsparse
from dualsparse._parallel import Array

_CLOSE = 3  # a peer beyond this multiple of our time is run only once

type NewProblem = Callable[[], dualsparse.Problem]  # so that no solve inherits a solver or a basis


@dataclass(frozen=True)
class Rules:
    errors: Sequence[float]
    reference_tolerance: float
    rounds: int  # the best time counts
    cap: float  # a peer stops at this multiple of our slowest time,
    least_cap: float = 0.0  # but not before these seconds,
    most_cap: float = math.inf  # nor after these


@dataclass(frozen=True)
class Outcome:
    ours: dict[float, float]  # seconds, by error
    races: dict[str, list[Race]]

    def verdict(self, name: str, error: float) -> str:
        """The peer's time as a multiple of ours, or why it has none."""
        if name not in self.races:
            return "–"
        if not PEERS[name].is_installed:
            return "not installed"
        races, ours = self.races[name], self.ours[error]
        if times := [race.seconds[error] for race in races if error in race.seconds]:
            return f"{min(times) / ours:.2f}"
        race = races[0]
        if race.timed_out:
            return f"> {math.floor(10 * race.cap / ours + 1e-9) / 10:g} ({race.least_error:.0e})"
        return f"ends at {race.least_error:.0e}"


def hold(new_problem: NewProblem, names: Iterable[str], rules: Rules) -> Outcome:
    races: dict[str, list[Race]] = {name: [] for name in names}
    ours = dict.fromkeys(rules.errors, math.inf)
    with new_problem() as problem:
        model = problem._handle.model
        optimum, _ = timed_solve(problem, rules.reference_tolerance)
        for _ in range(rules.rounds):
            for error in rules.errors:
                seconds = our_seconds(new_problem, optimum, error, rules.reference_tolerance)
                ours[error] = min(ours[error], seconds)
            cap = min(max(rules.cap * max(ours.values()), rules.least_cap), rules.most_cap)
            for name, earlier in races.items():
                if PEERS[name].is_installed and all(_is_close(race, ours) for race in earlier):
                    earlier.append(Race(optimum, model.system.cost.M.W, rules.errors, cap))
                    PEERS[name].run(model, earlier[-1])
    return Outcome(ours, races)


def _is_close(race: Race, ours: dict[float, float]) -> bool:
    finished = len(race.seconds) == len(ours)
    return finished and any(race.seconds[error] <= _CLOSE * ours[error] for error in ours)


def timed_solve(problem: dualsparse.Problem, tol: float) -> tuple[Array, float]:
    """The control on the control nodes, and the seconds that it took."""
    start = time.perf_counter()
    solution = dualsparse.solve(problem, "auto", tol)
    seconds = time.perf_counter() - start
    return solution.control.x.array[problem._handle.model.layout.controlled], seconds


def our_seconds(new_problem: NewProblem, optimum: Array, error: float, least_tol: float) -> float:
    """Of the first solve that truly reaches the error, starting from tol = error."""
    tol = error
    while tol > least_tol:
        with new_problem() as problem:
            control, seconds = timed_solve(problem, tol)
        if relative_error(control, optimum, problem._handle.model.system.cost.M.W) <= error:
            return seconds
        tol /= 3
    raise RuntimeError(f"no tolerance reaches an error of {error:g}")


def parse(
    parser: argparse.ArgumentParser, peers: Sequence[str], cap: float, rounds: int
) -> argparse.Namespace:
    """The script's own flags, and those that every comparison has."""
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to check the script")
    names = "; ".join(peers)
    parser.add_argument(
        "--peers", nargs="+", choices=peers, default=peers, metavar="PEER", help=f"any of: {names}"
    )
    parser.add_argument(
        "--cap", type=float, default=cap, help="stop a peer at this multiple of our time"
    )
    parser.add_argument("--rounds", type=int, default=rounds, help="the best time counts")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if MPI.COMM_WORLD.size > 1:
        parser.error("the peers run on one rank")
    if arguments.quick:
        arguments.rounds = 1
    return arguments
