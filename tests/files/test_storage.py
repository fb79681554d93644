"""Saved solutions."""

import json
import struct
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from independent_qp import gathered
from reference_cases import PATHS, arguments, reference_problem, unit_space

import dualsparse
from dualsparse import InputError

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
VERSION_1 = Path(__file__).parents[1] / "data" / "version1.dsp"  # case B at 8 x 8, saved on 3 ranks
FIELDS = ("control", "sparse_control", "state", "adjoint")


def on_first_rank(action):
    COMM.Barrier()
    if COMM.rank == 0:
        action()
    COMM.Barrier()


@pytest.mark.parametrize(
    ("case", "discretization", "method"),
    [("B", "dual", "sgs"), ("C", "nodal", "sgs"), ("I", "lumped", "newton"), ("F", "dual", "auto")],
)
@pytest.mark.three_ranks
def test_a_file_loads_on_other_ranks_and_restarts_at_once(
    case, discretization, method, shared_path
):
    saved = dualsparse.solve(
        reference_problem(case, discretization), method, petsc_options=PATHS["multigrid"]
    )
    saved.save(shared_path / "new folder" / "a.dsp")
    fields = {name: gathered(getattr(saved, name)) for name in FIELDS}

    fewer = COMM.Split(COMM.rank < 2)  # three ranks become two and one
    problem = reference_problem(case, discretization, comm=fewer)
    loaded = dualsparse.load(shared_path / "new folder" / "a.dsp", problem)
    for name in FIELDS:
        assert np.array_equal(gathered(getattr(loaded, name)), fields[name])
    for name in ("objective", "gap", "error_bound", "residual", "converged", "history"):
        assert getattr(loaded, name) == getattr(saved, name)
    for options in PATHS.values():
        for again in (method, "auto"):
            assert (
                dualsparse.solve(problem, again, start=loaded, petsc_options=options).iterations
                <= 3
            )


@pytest.mark.three_ranks
def test_a_version_1_file_still_opens():
    problem = reference_problem("B", n=8)
    loaded, fresh = dualsparse.load(VERSION_1, problem), dualsparse.solve(problem, tol=1e-9)
    for name in FIELDS:
        assert np.allclose(getattr(loaded, name).x.array, getattr(fresh, name).x.array, atol=1e-5)
    assert loaded.objective == pytest.approx(fresh.objective)
    assert loaded.history[0].method == "sgs" and loaded.converged
    assert dualsparse.solve(problem, start=loaded).iterations <= 3


def test_the_documented_layout_is_enough_to_read_a_file(shared_path):
    solution = dualsparse.solve(reference_problem("B", n=8))
    solution.save(shared_path / "a.dsp")
    content = (shared_path / "a.dsp").read_bytes()
    magic, version, length, checksum = struct.unpack_from("<12sIII", content)
    text = content[24 : 24 + length]
    assert (magic, version, checksum) == (b"dualsparse\r\n", 2, zlib.crc32(text))
    header = json.loads(text)
    rows = np.frombuffer(
        content[24 + length :], [("id", "<i8")] + [(c, "<f8") for c in header["columns"]]
    )
    assert np.array_equal(np.sort(rows, order="id")["control"], gathered(solution.control))
    assert header["versions"]["dualsparse"] == dualsparse.__version__
    assert header["report"]["alpha"] == 1e-5


def flipped(content, position):
    return content[:position] + bytes([content[position] ^ 1]) + content[position:][1:]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "not a dualsparse solution"),
        (lambda content: b"\x80\x04 a pickle", "not a dualsparse solution"),
        (lambda content: content[:15], "damaged"),
        (lambda content: content[:200], "damaged"),
        (lambda content: content[:-1], "damaged"),
        (lambda content: content + b"\0", "damaged"),
        (lambda content: flipped(content, 100), "damaged"),
        (lambda content: flipped(content, -5), "damaged"),
        (lambda content: content[:12] + struct.pack("<I", 5) + content[16:], "version 5.*upgrade"),
    ],
)
def test_damaged_and_newer_files_are_refused(damage, message, shared_path):
    on_first_rank(lambda: (shared_path / "a.dsp").write_bytes(damage(VERSION_1.read_bytes())))
    with pytest.raises(InputError, match=f"a.dsp.*{message}"):
        dualsparse.load(shared_path / "a.dsp", reference_problem("B", n=8))


def test_a_missing_file_is_named(shared_path):
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        dualsparse.load(shared_path / "absent", reference_problem("B", n=8))


@pytest.mark.parametrize("change", ["finer", "other diagonals", "moved"])
def test_another_mesh_is_refused(change):
    diagonal = mesh.DiagonalType.left if change == "other diagonals" else mesh.DiagonalType.right
    V = unit_space(9 if change == "finer" else 8, diagonal=diagonal)
    V.mesh.geometry.x[:, 0] *= 1 + 1e-6 * (change == "moved")
    with pytest.raises(InputError, match="belongs to another mesh"):
        dualsparse.load(VERSION_1, dualsparse.Problem(V, **arguments("B", V)))


def test_other_data_on_the_same_mesh_load_with_a_warning():
    problem = reference_problem("B", n=8, beta=2e-3)
    with pytest.warns(UserWarning, match="differs in: beta$"):
        start = dualsparse.load(VERSION_1, problem)
    warm, cold = dualsparse.solve(problem, start=start), dualsparse.solve(problem)
    assert warm.objective == pytest.approx(cold.objective)


def test_a_write_that_fails_leaves_the_old_file(shared_path, monkeypatch):
    solution = dualsparse.solve(reference_problem("B", n=8))
    on_first_rank(lambda: (shared_path / "a.dsp").write_bytes(b"old"))

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(dualsparse.InputError, match=r"a\.dsp: No space"):
        solution.save(shared_path / "a.dsp")
    COMM.Barrier()
    assert [file.read_bytes() for file in shared_path.iterdir()] == [b"old"]
