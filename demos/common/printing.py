"""Printing from a program that may run on many ranks."""

from collections.abc import Iterable, Mapping, Sequence

from mpi4py import MPI


def say(*words: object) -> None:
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def say_table(heading: Sequence[str], rows: Mapping[str, Iterable[float]], decimals: int) -> None:
    """Each row is a label and its numbers."""
    lines = [heading, *([name, *(f"{x:z.{decimals}f}" for x in row)] for name, row in rows.items())]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    say("".join("\n" + "  ".join(map(str.rjust, line, widths)) for line in lines))
