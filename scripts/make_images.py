"""Redraw the manual's pictures by running the code on its pages. Usage: make_images.py [PAGE ...]

A page that shows images/NAME.png draws it as results/NAME.png. The demos draw the other pictures.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CODE = re.compile(r"^```python\n(.*?)^```$", re.M | re.S)


def redraw(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    code = "\n".join(CODE.findall(text))
    names = [name for name in re.findall(r"images/([\w.]+)\)", text) if f"results/{name}" in code]
    if not names:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "docs/tutorial", "docs/tutorial")
        exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
        for name in names:
            print("Drew", shutil.copy(Path("results", name), ROOT / "docs/images"))


if __name__ == "__main__":
    named = [Path(name) for name in sys.argv[1:]]
    for page in named or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        redraw(page)
