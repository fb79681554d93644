"""Regenerate requirements/*.txt from pyproject.toml with uv.

Pins that still fit are kept. Arguments go to `uv pip compile`: `--upgrade` moves them all.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def layers() -> dict[str, list[str]]:
    """What each lock file is for. A file omits the packages of those before it."""
    pyproject = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    project, backend = pyproject["project"], pyproject["build-system"]["requires"]
    extras = project["optional-dependencies"]
    return {
        "binary": extras["binary"],
        "runtime": project["dependencies"] + extras["io"] + extras["plot"] + backend,
        "dev": [entry for entry in extras["dev"] if not entry.startswith("dualsparse[")],
    }


def resolve(requirements: list[str], preferred: str, *options: str) -> dict[str, str]:
    """Map each package needed to its pins and hashes, for every platform and Python >= 3.12."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "pins.txt")
        output.write_text(preferred)  # uv keeps the versions it finds in its output file
        command = ["uv", "pip", "compile", "-", "--output-file", str(output), "--quiet"]
        command += ["--universal", "--python-version=3.12", "--only-binary=:all:"]
        command += ["--generate-hashes", "--no-header", "--no-annotate", *options]
        subprocess.run(command, input="\n".join(requirements), text=True, check=True)
        pins: dict[str, str] = {}
        for entry in re.finditer(r"^([\w.-]+)==.*\n(?: .*\n)*", output.read_text(), re.MULTILINE):
            pins[entry[1]] = pins.get(entry[1], "") + entry[0]
        return pins


def main() -> None:
    if not shutil.which("uv"):
        sys.exit("Locking needs uv on the PATH: pip install uv")
    folder, wanted = ROOT / "requirements", layers()
    current = "".join(path.read_text() for path in folder.glob("*.txt"))
    everything = [entry for layer in wanted.values() for entry in layer]
    unplaced = resolve(everything, current, *sys.argv[1:])
    pins = "".join(unplaced.values())
    for layer, requirements in wanted.items():
        names = resolve(requirements, pins).keys() & unplaced.keys()
        if layer == "binary":
            names.discard("setuptools")  # the build backend is needed whatever supplies DOLFINx
        body = "".join(unplaced.pop(name) for name in sorted(names))
        (folder / f"{layer}.txt").write_text(f"# Written by `make lock`. Do not edit.\n{body}")


if __name__ == "__main__":
    main()
