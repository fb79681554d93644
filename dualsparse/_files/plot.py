"""A solution as a picture file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.picture.scene import Scene, compose
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._parallel import on_root

if TYPE_CHECKING:
    from dualsparse._results.solution import Solution


def plot(solution: Solution, path: Any) -> None:
    comm = solution._nodes.comm
    target = writable_path(comm, with_known_suffix(comm, path, on_root(comm, _suffixes)))
    scene = compose(solution)
    with replacing(comm, target) as partial:
        on_root(comm, lambda: _save(solution, scene, partial, target.suffix[1:].lower()))


def _suffixes() -> list[str]:
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError as error:
        raise ImportError(
            f"plot needs matplotlib ({error}); install it, or dualsparse's `plot` extra: "
            "pip install matplotlib"
        ) from error
    # PGF needs LaTeX, and keeps its images in further files.
    others = FigureCanvasBase.get_supported_filetypes().keys() - {"png", "pgf"}
    return [f".{name}" for name in ("png", *sorted(others))]


def _save(solution: Solution, scene: Scene, path: Path, file_format: str) -> None:
    from matplotlib import style

    from dualsparse._files.picture import figure

    with style.context(["default", figure.STYLE]), path.open("wb") as file:
        figure.draw(solution, scene).savefig(file, format=file_format)
        file.flush()
        os.fsync(file.fileno())
