"""The furnace plate's printed designs, run again in scikit-fem."""

import numpy as np
import pytest
import skfem
from demo_runs import check_files, rows
from launch import run
from skfem.helpers import dot

from dualsparse._dolfinx import cell_nodes

pytestmark = pytest.mark.launches

SIZE = 15


def error_of(plate, watts):
    """In K RMS, for these powers of the pads."""
    domain = plate.plate(SIZE)[0].mesh
    grid = skfem.MeshTet(domain.geometry.x.T.copy(), cell_nodes(domain).T.copy())
    body = skfem.Basis(grid, skfem.ElementTetP1(), intorder=2)
    walls = body.boundary(intorder=5)

    def square(a, b, width, height):
        def inside(x):
            return (np.maximum(abs(x[0] - a), abs(x[1] - b)) < width / 2) & np.isclose(x[2], height)

        return body.boundary(inside, intorder=2)

    load, centres = 0.0, 0.06 * np.arange(-2, 3)
    for (i, j), power in np.ndenumerate(watts):
        pad = square(centres[i], centres[j], plate.PAD_WIDTH, 0.0)
        load += power / pad.dx.sum() * skfem.LinearForm(lambda v, _: v).assemble(pad)
    conduction = skfem.BilinearForm(lambda z, v, w: 130 * 300 / w.T * dot(z.grad, v.grad))
    film = skfem.BilinearForm(lambda z, v, w: 4 * 0.85 * 5.670374e-8 * w.T**3 * z * v)
    lost = skfem.LinearForm(lambda v, w: 0.85 * 5.670374e-8 * (w.T**4 - 300**4) * v)
    T = np.full(body.N, 1200.0)
    for _ in range(8):
        K = conduction.assemble(body, T=T)
        T += skfem.solve(K + film.assemble(walls, T=T), load - K @ T - lost.assemble(walls, T=T))
    zone = square(0, 0, plate.ZONE, plate.THICKNESS)
    return np.sqrt(np.sum(zone.dx * (zone.interpolate(T) - 1200) ** 2) / zone.dx.sum())


def test_both_designs_have_the_true_errors_that_it_prints(demo, tmp_path):
    text = run(2, "demos/furnace_plate.py", "--size", SIZE, "--output", tmp_path, timeout=240)
    check_files("furnace_plate", tmp_path, text)
    table = rows(text)
    watts = np.array([[table[row + column] for column in "12345"] for row in "ABCDE"])
    ours, promised, true = (table[label][0] for label in table if "design" in label)
    # The powers are printed in whole watts.
    assert error_of(demo("furnace_plate"), watts[..., 0]) == pytest.approx(ours, abs=0.1)
    assert error_of(demo("furnace_plate"), watts[..., 1]) == pytest.approx(true, abs=0.2)
    assert true > 2 * max(ours, promised)
