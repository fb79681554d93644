"""Solutions read back from a file."""

import os
import warnings

from dualsparse._driver.settings import check_problem
from dualsparse._errors import InputError
from dualsparse._files import storage
from dualsparse._problem.problem import Problem
from dualsparse._problem.signature import differences, problem_signature
from dualsparse._results.solution import Solution


def load(path: str | os.PathLike[str], problem: Problem) -> Solution:
    """Read a saved solution or a checkpoint, on any number of ranks.

    `problem` must be on the mesh that the file was saved on, however its nodes are numbered. If its
    data differ, this warns: the solution then still describes the saved problem, and serves as a
    `start`.

    Raises:
        InputError: for another mesh, a damaged file or a newer format.
    """
    check_problem(problem)
    solution, changed = _read(path, problem)
    if changed:
        warnings.warn(f"{path} was saved for a problem that differs in: {changed}", stacklevel=2)
    return solution


def resume(path: str | os.PathLike[str], problem: Problem) -> Solution:
    """Read a checkpoint, which must be of this very problem."""
    solution, changed = _read(path, problem)
    if changed:
        raise InputError(
            f"checkpoint {path} is of a different problem, which differs in: {changed}. Choose "
            "another path or delete the file; to warm-start from it, pass start=load(...)"
        )
    return solution


def _read(path: str | os.PathLike[str], problem: Problem) -> tuple[Solution, str]:
    columns, report = storage.read(path, problem._setup.nodes)
    signature = problem_signature(problem._setup, problem._system, columns["id"])
    changed = differences(signature, report.signature)
    if report.discretization != problem.discretization:
        changed.append("discretization")
    return Solution(problem, columns, report), ", ".join(changed)
