"""Solutions read back from a file."""

import os
import warnings

from dualsparse._api.problem import Problem, handle_of
from dualsparse._api.solution import Solution
from dualsparse._files import storage


def load(path: str | os.PathLike[str], problem: Problem) -> Solution:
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
