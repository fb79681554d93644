"""A solution as a picture file."""

import os
from pathlib import Path
from typing import Any

from dualsparse._assembly.answer import Answer
from dualsparse._files.paths import replacing, writable_path
from dualsparse._files.suffixes import with_known_suffix
from dualsparse._parallel import on_root
from dualsparse._pictures.scene import Scene, compose


def plot(answer: Answer, path: Any) -> None:
    comm = answer.layout.nodes.comm
    target = writable_path(comm, with_known_suffix(comm, path, on_root(comm, _suffixes)))
    scene, share = compose(answer), answer.support_share()
    with replacing(comm, target) as partial:
        on_root(comm, lambda: _save(answer, scene, share, partial, target.suffix[1:].lower()))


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


def _save(answer: Answer, scene: Scene, share: float, path: Path, file_format: str) -> None:
    from matplotlib import style

    from dualsparse._pictures import figure

    with style.context(["default", figure.STYLE]), path.open("wb") as file:
        figure.draw(answer, scene, share).savefig(file, format=file_format)
        file.flush()
        os.fsync(file.fileno())
