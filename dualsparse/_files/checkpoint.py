"""A file that a solve saves to, and resumes from."""

import warnings
from typing import Any

from dualsparse._assembly.answer import Answer
from dualsparse._assembly.model import Model
from dualsparse._errors import InputError
from dualsparse._files import storage
from dualsparse._files.paths import writable_path
from dualsparse._parallel import on_root
from dualsparse._records.result import Result


class Checkpoint:
    def __init__(self, path: Any, model: Model) -> None:
        self._model, self._comm = model, model.system.operators.comm
        self._path = writable_path(self._comm, path)

    def saved(self) -> Answer | None:
        """What the file holds, if it exists. It must be of this very problem."""
        if not on_root(self._comm, self._path.exists):
            return None
        answer, changed = storage.read(self._path, self._model)
        if changed:
            raise InputError(
                f"checkpoint {self._path} is of a different problem, which differs in: {changed}. "
                "Choose another path or delete the file; to warm-start from it, pass "
                "start=load(...)"
            )
        return answer

    def save(self, result: Result) -> None:
        try:
            storage.write(self._path, self._model.answer(result))
        except (OSError, InputError) as error:
            # A full disk should cost the checkpoint, not the run.
            warnings.warn(f"checkpoint {self._path} was not written: {error}", stacklevel=2)
