"""`import dualsparse` on stacks that it cannot use, which small stand-in packages imitate."""

import subprocess
import sys

import pytest
from launch import ROOT


def petsc(scalar):
    return f"class {scalar}: pass\nScalarType = {scalar}"


USABLE = {
    "mpi4py/MPI.py": "",
    "petsc4py/PETSc.py": petsc("float64"),
    "dolfinx/__init__.py": "__version__ = '0.11.0.post0'",
}
CHECK = "import runpy; runpy.run_path('dualsparse/_environment.py')['check_environment']()"


def run_on(stack, folder, code):
    for name, source in stack.items():
        if source is not None:
            (folder / name).parent.mkdir()
            (folder / name).write_text(f"print(__name__)\n{source}")
    # -S hides the real stack.
    command = [sys.executable, "-S", "-c", code]
    environment = {"PYTHONPATH": str(folder)}
    return subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=60
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (dict.fromkeys(USABLE), "mpi4py is not installed"),
        ({"petsc4py/PETSc.py": None}, "petsc4py is not installed"),
        ({"dolfinx/__init__.py": None}, "dolfinx is not installed"),
        ({"dolfinx/__init__.py": "import basix"}, "dolfinx is installed but does not load"),
        ({"mpi4py/MPI.py": "raise RuntimeError('no libmpi')"}, "mpi4py is installed but"),
        ({"dolfinx/__init__.py": "__version__ = '0.8.0'"}, "DOLFINx 0.8.0 is too old"),
        ({"petsc4py/PETSc.py": petsc("complex128")}, "PETSc is built for complex numbers"),
        ({"petsc4py/PETSc.py": petsc("float32")}, "PETSc is built for float32"),
    ],
)
def test_import_says_what_is_wrong_and_what_to_do(tmp_path, change, reason):
    result = run_on(USABLE | change, tmp_path, "import dualsparse")
    assert f"\nImportError: {reason}" in result.stderr
    assert 'pip install "/path/to/dualsparse[binary]"' in result.stderr


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post5", "0.11.0.post0", "1.0.0.dev0"])
def test_a_usable_stack_is_loaded_with_mpi_first(tmp_path, version):
    stack = USABLE | {"dolfinx/__init__.py": f"__version__ = '{version}'"}
    result = run_on(stack, tmp_path, CHECK)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == ["mpi4py.MPI", "petsc4py.PETSc", "dolfinx"]
