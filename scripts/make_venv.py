"""Bring the development environment up to date. Usage: make_venv.py VENV

Two files in VENV record its state. `base-python` is written first and marks the folder as ours to
replace. `fingerprint` is written last, so an interrupted set-up is never taken for a finished one.
"""

import hashlib
import os
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.util import find_spec
from pathlib import Path

from prerequisites import missing_tools, unsupported_platform

ROOT = Path(__file__).resolve().parents[1]
CHECK = "import runpy, sys; runpy.run_path(sys.argv[1])['check_environment']()"


def update(folder: Path) -> None:
    owner, stamp = folder / "base-python", folder / "fingerprint"
    if not owner.exists() and folder.exists() and any(folder.iterdir()):
        if not has_dolfinx(folder / "bin" / "python"):
            sys.exit(f"{folder} was not made by make and has no usable DOLFINx. Move it away.")
        print(f"Using {folder} as it is: make did not create it.")
        return
    if Path(sys.prefix).resolve() == folder:
        sys.exit(f"{folder} cannot be made from its own Python. Deactivate it, or unset PYTHON.")
    wanted = fingerprint(folder)
    if stamp.exists() and stamp.read_text() == wanted:
        return

    borrow = has_dolfinx(Path(sys.executable))
    if not borrow and find_spec("dolfinx"):
        print(f"The DOLFINx of {sys.executable} is too old, complex or broken, and is left out.")
    if problems := missing_tools() + ([] if borrow else unsupported_platform()):
        sys.exit("\n".join(problems))
    source = "its DOLFINx" if borrow else "the DOLFINx wheel"
    print(f"Setting up {folder} with {sys.executable} and {source}.", flush=True)

    folder.mkdir(parents=True, exist_ok=True)
    stamp.unlink(missing_ok=True)
    owner.write_text(f"{sys.executable}\n")
    for entry in set(folder.iterdir()) - {owner}:
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()
    install(folder, borrow)
    stamp.write_text(wanted)


def fingerprint(folder: Path) -> str:
    """A digest of all that the environment depends on. Its paths count: a venv cannot move."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    files = [*sorted(ROOT.glob("requirements/*.txt")), Path(__file__)]
    state = (ROOT, folder, sys.executable, sys.version, project, *map(Path.read_bytes, files))
    return hashlib.sha256(repr(state).encode()).hexdigest()


def has_dolfinx(python: Path) -> bool:
    command = [str(python), "-c", CHECK, str(ROOT / "dualsparse" / "_environment.py")]
    return python.exists() and subprocess.run(command, capture_output=True).returncode == 0


def install(folder: Path, borrow: bool) -> None:
    venv.create(folder, symlinks=True, with_pip=True)
    if borrow:
        borrow_stack(folder)
    python = folder / "bin" / "python"
    pip = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    layers = ["runtime", "dev"] if borrow else ["binary", "runtime", "dev"]
    locks = [f"--requirement=requirements/{layer}.txt" for layer in layers]
    run(
        [*pip, "--no-deps", "--require-hashes", "--only-binary=:all:", *locks],
        "The pinned packages could not be installed. Without a network, try again later; "
        "if this Python is too new for them, choose another with make PYTHON=...",
    )
    # With no index to turn to, pip can only confirm that what is installed is consistent.
    extras = "dev" if borrow else "binary,dev"
    run(
        [*pip, "--no-index", "--no-build-isolation", "--editable", f".[{extras}]"],
        "The packages do not meet pyproject.toml. If it has changed, run make lock; "
        "if they clash with your own DOLFINx, see docs/install.md.",
    )
    run(
        [str(python), "-c", CHECK, "dualsparse/_environment.py"],
        "DOLFINx does not work in the new environment. Is another on PYTHONPATH or "
        "LD_LIBRARY_PATH?",
    )


def borrow_stack(folder: Path) -> None:
    """Let the venv see, behind its own packages, those of this Python, and its mpirun."""
    # --system-site-packages is not enough: DOLFINx may itself be in a venv.
    sites = [*site.getsitepackages(), site.getusersitepackages()]
    lines = [f"{ROOT}\n"]  # ahead of any copy of dualsparse installed there
    lines += [f"import site; site.addsitedir({path!a})\n" for path in sys.path if path in sites]
    # mpi4py's wheel looks for MPI under the running prefix, which will be the new one.
    libraries = Path(sys.prefix, "lib")
    if any(libraries.glob("libmpi.*")):
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!a})\n")
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    (packages / "borrowed-stack.pth").write_text("".join(lines))

    search = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    if mpirun := shutil.which("mpirun", path=search):
        # Not a link: mpirun looks for its helpers beside the name it was called by.
        wrapper = folder / "bin" / "mpirun"
        wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(mpirun)} "$@"\n')
        wrapper.chmod(0o755)


def run(command: list[str], advice: str) -> None:
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(advice)


if __name__ == "__main__":
    try:
        update(Path(sys.argv[1]).resolve())
    except KeyboardInterrupt:
        sys.exit("Interrupted. The next make starts the set-up again.")
