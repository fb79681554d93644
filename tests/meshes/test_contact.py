"""Parts that touch or overlap without sharing nodes give a warning, and sound meshes give none."""

import numpy as np
import pytest
from mesh_checks import NO_SEAMS, count
from mesh_files import Entity, Model, box, msh, save
from scipy.spatial.transform import Rotation

from dualsparse import read_mesh

pytestmark = NO_SEAMS
SHAPES = ["triangle", "quad", "tetra", "hexahedron"]
CURE = "touch or overlap without sharing nodes.*BooleanFragments"


def cells_of(model):
    return np.vstack([entity.nodes for entity in model.entities[-2:]])


def read(folder, x, cells, like):
    entity = Entity(like.entities[-1].dim, like.entities[-1].gmsh_type, cells, [])
    return read_mesh(save(folder / "a.msh", msh(Model(x, [entity], {}))))


def two_boxes(folder, shape, place, order=1, n=3, warp=lambda x: x):
    """The box, and one with `n` cells a unit that `place` has moved."""
    first, second = box(shape, order), box(shape, order, n)
    moved = place(second.points)
    moved[:, first.entities[-1].dim :] = 0
    cells = np.vstack([cells_of(first), cells_of(second) + len(first.points)])
    return read(folder, warp(np.vstack([first.points, moved])), cells, first)


def shift(*by):
    return lambda x: x + np.array(by)


def round_a_bend(x):
    radius, angle = 1 + x[:, 0], 1.5 * x[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2]])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("place", "n"),
    [
        pytest.param(shift(2, 0, 0), 2, id="same nodes"),
        pytest.param(shift(2 + 1e-7, 0.3, 0.2), 3, id="other nodes"),
        pytest.param(shift(1.7, 0.4, 0.3), 3, id="overlap"),
        pytest.param(lambda x: x / 100 + 0.3, 1, id="inside one cell"),
        pytest.param(shift(0, 0, 0), 2, id="twice"),
    ],
)
def test_parts_that_are_not_joined(shared_path, shape, place, n):
    with pytest.warns(UserWarning, match=CURE):
        two_boxes(shared_path, shape, place, n=n)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_the_warning_says_where_on_every_rank(shared_path):
    with pytest.warns(UserWarning, match=r"a\.msh.*at \(2, [\d.]+, [\d.]+\)") as caught:
        two_boxes(shared_path, "tetra", shift(2, 0, 0))
    assert [warning.filename for warning in caught] == [__file__]
    assert count(two_boxes(shared_path, "tetra", shift(2.001, 0, 0)), 3) == 96 + 324


@pytest.mark.parametrize("shape", SHAPES)
def test_curved_parts_with_and_without_a_gap(shared_path, shape):
    """The gap is narrower than the cells bulge."""
    two_boxes(shared_path, shape, shift(2.01, 0, 0), order=2, warp=round_a_bend)
    for order in (1, 2):
        with pytest.warns(UserWarning, match=CURE):
            two_boxes(shared_path, shape, shift(2, 0, 0), order, warp=round_a_bend)


@pytest.mark.parametrize("shape", SHAPES)
def test_holes_corners_and_thin_cells_far_from_the_origin(shared_path, shape):
    model = box(shape, n=4)
    dim, rng = model.entities[-1].dim, np.random.default_rng(0)
    cells = cells_of(model)[rng.random(len(cells_of(model))) < 0.7]
    x = model.points + np.pad(
        rng.uniform(-0.04, 0.04, (len(model.points), dim)), ((0, 0), (0, 3 - dim))
    )
    turn = Rotation.from_rotvec([0.4 * (dim - 2), 0, 0.7])
    m = read(shared_path, turn.apply(x * [1, 1e-4, 1]) + 1e3, cells, model)
    assert count(m, dim) == len(cells)


@pytest.mark.parametrize("n", [4, 7])
def test_a_round_seam_between_coarse_and_fine_straight_cells(shared_path, n):
    """The parts meet only at the coarse one's vertices."""
    with pytest.warns(UserWarning, match=CURE):
        two_boxes(shared_path, "triangle", shift(2, 0, 0), n=n, warp=round_a_bend)


def test_a_hanging_node(shared_path):
    x = np.array([(0, 0, 0), (0, 2, 0), (0, 1, 0), (-1, 1, 0), (1, 1, 0)], dtype=float)
    with pytest.warns(UserWarning, match=CURE):
        read(shared_path, x, np.array([[0, 1, 3], [0, 2, 4], [2, 1, 4]]), box())


def test_a_curved_wall_that_grazes_a_cell_is_no_seam(shared_path):
    """The upper cell's lower edge bulges 0.01 past the lower cell's upper edge."""
    upper = [(0, 0.1), (2, 0.1), (1, 2), (1, -0.01), (1.5, 1.05), (0.5, 1.05)]
    lower = [(0, 0), (2, 0), (1, -1), (1, 0), (1.5, -0.5), (0.5, -0.5)]
    x = np.pad(np.array(upper + lower), ((0, 0), (0, 1)))
    assert count(read(shared_path, x, np.arange(12).reshape(2, 6), box(order=2)), 2) == 2
