"""Solutions read back from a file."""

import os
import warnings

from dualsparse._api.any_problem import AnyProblem, handle_of
from dualsparse._api.outcome import Outcome
from dualsparse._files import storage


def load[S: Outcome](path: str | os.PathLike[str], problem: AnyProblem[S]) -> S:
    """Read a saved solution or a checkpoint, on any number of ranks.

    `problem` must be on the mesh that the file was saved on, however its nodes are numbered. If its
    data differ, this warns: the solution then still describes the saved problem, and serves as a
    `start`.

    Raises:
        InputError: for another mesh, a damaged file or a newer format.
    """
    handle = handle_of(problem)
    answer, changed = storage.read(path, handle.model)
    if changed:
        warnings.warn(f"{path} was saved for a problem that differs in: {changed}", stacklevel=2)
    return handle.solution(answer)
