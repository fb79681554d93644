"""The scripts behind `make setup`. Real installations are left to .ci/run."""

import importlib
import re
import shutil
import subprocess
import sys
import venv

import pytest
from launch import ENVIRONMENT, ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


def test_the_pins_satisfy_pyproject(script):
    pins = {}
    for lock in ROOT.glob("requirements/*.txt"):
        assert "://" not in lock.read_text()
        pins.update(re.findall(r"^(\S+)==(\S+)", lock.read_text(), re.MULTILINE))
    for layer in script("lock").layers().values():
        for wanted in map(Requirement, layer):
            pin = pins.get(canonicalize_name(wanted.name))
            assert pin and pin in wanted.specifier, f"{wanted} is not pinned: run make lock"


def test_a_borrowed_stack_is_not_among_the_packages_installed_over_it():
    for layer in ("runtime", "dev"):
        lines = (ROOT / "requirements" / f"{layer}.txt").read_text().splitlines()
        stack = ("dolfinx", "fenics", "mpi", "petsc", "numpy==", "cffi==")
        assert not [line for line in lines if line.startswith(stack)]


# Finding Python


def executable(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def fake_python(path, minor):
    pretend = f"import sys; sys.version_info = (3, {minor}); sys.executable = '{path}'"
    return executable(path, f'exec "{sys.executable}" -S -c "{pretend}; $2"')


def find_python(home, **variables):
    fake_python(home / "bin/python3", 11)
    environment = {"HOME": str(home), "PATH": f"{home}/bin:{home}/more bin", **variables}
    command = [ROOT / "scripts/find-python", home / ".venv"]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(
    "place", ["bin/python3.13", "more bin/python3", ".pyenv/versions/3.12.1/bin/python3"]
)
def test_a_newer_python_is_found_behind_an_old_one(tmp_path, place):
    executable(tmp_path / "bin/python3.12", "exit 127")  # pyenv's shim for an inactive version
    python = fake_python(tmp_path / place, 13)
    assert find_python(tmp_path).stdout == f"{python}\n"


def test_uv_is_asked_for_a_python(tmp_path):
    python = fake_python(tmp_path / "managed/python", 12)
    executable(tmp_path / "bin/uv", f"echo '{python}'")
    assert find_python(tmp_path).stdout == f"{python}\n"


def test_a_chosen_python_is_kept_until_another_is_chosen(tmp_path):
    on_path = fake_python(tmp_path / "bin/python3.12", 12)
    chosen = fake_python(tmp_path / "conda/python", 12)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/base-python").write_text(f"{chosen}\n")
    assert find_python(tmp_path).stdout == f"{chosen}\n"
    assert find_python(tmp_path, PYTHON="python3.12").stdout == f"{on_path}\n"
    assert "PYTHON=python3 is not" in find_python(tmp_path, PYTHON="python3").stderr


def test_without_a_python_it_says_how_to_get_one(tmp_path):
    (tmp_path / "more bin").mkdir()
    (tmp_path / "more bin/cat").symlink_to(shutil.which("cat"))
    result = find_python(tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
    assert "uv python install 3.12" in result.stderr


# Prerequisites


def test_each_missing_tool_is_named(script, monkeypatch, tmp_path):
    prerequisites = script("prerequisites")
    assert prerequisites.missing_tools() == []
    monkeypatch.setitem(sys.modules, "ensurepip", None)
    monkeypatch.setattr("sysconfig.get_path", lambda _: tmp_path)
    monkeypatch.setenv("CC", "no-such-compiler -pthread")
    no_venv, no_headers, no_compiler = prerequisites.missing_tools()
    assert "-venv" in no_venv
    assert "-dev" in no_headers
    assert "apt install gcc" in no_compiler


@pytest.mark.parametrize(
    ("system", "machine", "libc", "supported"),
    [
        ("Linux", "x86_64", ("glibc", "2.34"), True),
        ("Linux", "x86_64", ("glibc", "2.28"), False),
        ("Linux", "x86_64", ("", ""), False),
        ("Linux", "aarch64", ("glibc", "2.41"), False),
        ("Darwin", "arm64", ("", ""), False),
    ],
)
def test_platforms_without_a_wheel_are_told_of_conda(
    script, monkeypatch, system, machine, libc, supported
):
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("platform.machine", lambda: machine)
    monkeypatch.setattr("platform.libc_ver", lambda: libc)
    assert ("conda" not in "".join(script("prerequisites").unsupported_platform())) == supported


# Keeping the venv up to date


@pytest.fixture
def make_venv(script, monkeypatch, tmp_path):
    """The script on a copy of the pins, noting its installations in `installs`."""
    module = script("make_venv")
    shutil.copytree(ROOT / "requirements", tmp_path / "requirements")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    monkeypatch.setattr(module, "ROOT", tmp_path)
    monkeypatch.setattr(module, "has_dolfinx", lambda _: False)
    monkeypatch.setattr(module, "missing_tools", list)
    monkeypatch.setattr(module, "unsupported_platform", list)
    monkeypatch.setattr(module, "installs", [], raising=False)
    monkeypatch.setattr(module, "install", lambda _, borrow: module.installs.append(borrow))
    return module


def test_the_venv_is_remade_when_the_pins_change_and_only_then(make_venv, tmp_path):
    folder = tmp_path / ".venv"
    make_venv.update(folder)
    (folder / "old-package").mkdir()
    make_venv.update(folder)
    assert len(make_venv.installs) == 1
    (tmp_path / "requirements/dev.txt").write_text("pytest==1.0\n")
    make_venv.update(folder)
    assert len(make_venv.installs) == 2
    assert not (folder / "old-package").exists()


def test_an_interrupted_set_up_is_started_again(make_venv, monkeypatch, tmp_path):
    def interrupt(folder, _):
        (folder / "half-a-package").touch()
        raise KeyboardInterrupt

    folder = tmp_path / ".venv"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(make_venv, "install", interrupt)
        make_venv.update(folder)
    make_venv.update(folder)
    assert len(make_venv.installs) == 1
    assert not (folder / "half-a-package").exists()


def test_a_folder_that_make_did_not_create_is_never_changed(make_venv, monkeypatch, tmp_path):
    precious = executable(tmp_path / ".venv/precious", "")
    with pytest.raises(SystemExit, match="Move it away"):
        make_venv.update(precious.parent)
    monkeypatch.setattr(make_venv, "has_dolfinx", lambda _: True)
    make_venv.update(precious.parent)
    assert list(precious.parent.iterdir()) == [precious]


def test_only_the_wheel_needs_a_supported_platform(make_venv, monkeypatch, tmp_path):
    monkeypatch.setattr(make_venv, "unsupported_platform", lambda: ["no wheel"])
    with pytest.raises(SystemExit, match="no wheel"):
        make_venv.update(tmp_path / ".venv")
    monkeypatch.setattr(make_venv, "has_dolfinx", lambda _: True)
    make_venv.update(tmp_path / ".venv")
    assert make_venv.installs == [True]


def test_a_new_venv_can_borrow_this_dolfinx_and_its_mpirun(script, tmp_path):
    make_venv, python = script("make_venv"), tmp_path / "bin/python"
    venv.create(tmp_path, symlinks=True)
    make_venv.borrow_stack(tmp_path)
    code = "import dualsparse, mpi4py.MPI as MPI; assert MPI.COMM_WORLD.size == 2"
    command = [tmp_path / "bin/mpirun", "-n", "2", python, "-c", code]
    subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=120)
