"""What the set-up needs from the system. As a script: fail if any of it is missing."""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path


def missing_tools() -> list[str]:
    """Say what to install so that this Python can make a venv and compile forms."""
    python = "python{}.{}".format(*sys.version_info)
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    missing = []
    if not (find_spec("venv") and find_spec("ensurepip")):
        missing.append(f"Python's venv module is missing: apt install {python}-venv")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        missing.append(
            "The form compiler needs Python's headers: "
            f"apt install {python}-dev, or dnf install {python}-devel"
        )
    if not _compiles(compiler):
        missing.append(
            f"The form compiler needs a C compiler, and `{compiler}` does not work: "
            "apt install gcc libc6-dev, or dnf install gcc, or name another one in CC"
        )
    return missing


def unsupported_platform() -> list[str]:
    """Say what to do if the DOLFINx wheel does not run here."""
    system, machine, (libc, version) = platform.system(), platform.machine(), platform.libc_ver()
    glibc = tuple(map(int, version.split(".")[:2])) if libc == "glibc" else ()
    if (system, machine) == ("Linux", "x86_64") and glibc >= (2, 34):
        return []
    here = f"{system} {machine} {libc} {version}".strip()
    return [
        f"The DOLFINx wheel needs Linux x86-64 with glibc 2.34 or newer, and this is {here}. "
        "Install DOLFINx with conda or Spack, activate it and run make again: see docs/install.md"
    ]


def _compiles(compiler: str) -> bool:
    command = [*shlex.split(compiler), "-fsyntax-only", "-x", "c", "-"]
    try:
        subprocess.run(command, input=b"#include <math.h>\n", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


if __name__ == "__main__":
    sys.exit("\n".join(missing_tools()) or None)
