"""The Poisson demos and the README's example, as a user runs them."""

import re

import meshio
import pytest
import skfem
from launch import finish, run, start

pytestmark = pytest.mark.launches


def objective(output):
    return float(re.search(r"objective +(\S+)", output)[1])


def test_the_3d_demo_on_eight_ranks(tmp_path):
    output = run(8, "demos/poisson3d.py", "--size", 12, "--output", tmp_path, timeout=240)
    for line in ("on 8 ranks", "Solution: converged", "error bound", "no control", "(sgs)", "time"):
        assert output.count(line) == 1
    assert {"poisson3d.xdmf", "poisson3d.png"} <= {file.name for file in tmp_path.iterdir()}


def test_the_2d_demo_gives_the_same_answer_on_a_scaled_mesh_file(tmp_path):
    square = skfem.MeshTri.init_tensor(*[[i / 12 for i in range(13)]] * 2)
    meshio.write_points_cells(
        tmp_path / "my plate.vtu",
        [(*x, 0) for x in 5 + 10 * square.p.T],
        [("triangle", square.t.T)],
    )
    flags = "--alpha", 1e-4, "--beta", 2e-3, "--tol", 1e-8, "--output", tmp_path
    plain = run(1, "demos/poisson2d.py", "--size", 12, *flags)
    scaled = run(
        2, "demos/poisson2d.py", "--mesh", tmp_path / "my plate.vtu", "--method", "newton", *flags
    )
    assert objective(scaled) == pytest.approx(100 * objective(plain), rel=1e-6)
    assert "(newton)" in scaled


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--alpha", "-1"], "alpha must be"),
        (["--output", "README.md/x"], "cannot write to --output"),
    ],
)
def test_a_bad_flag_gives_one_line(flags, message, tmp_path):
    process = start(2, "demos/poisson2d.py", "--size", 4, "--output", tmp_path, *flags)
    output = finish(process)
    assert process.returncode != 0
    assert output.count(message) == 1 and "Traceback" not in output and "iteration" not in output
